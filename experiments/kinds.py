"""What the default call says of things that are not one compact source, and of real background.

    python experiments/kinds.py DATA [--person colin27] [--methods NAME ...] [--tests NAME ...]

DATA is the folder of public data that docs/results.md lists. Sources are simulated in another brain
than the template, by none of the package's code but its BEM. Rows go to results/kinds.csv.
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import people
from mne.transforms import apply_trans
from people import Person

import esi_jax
from esi_jax.head import bem, geometry

TABLE = Path(__file__).parent / "results" / "kinds.csv"
TIMES, WINDOW, DRAWS = np.arange(-100, 51) / 250, (0.06, 0.14), 30
BUMP = np.exp(-0.5 * ((TIMES - 0.1) / 0.02) ** 2)
HAND_AREA = (-40, -25, 52)
HIPPOCAMPI = np.array([[-28.0, -21, -14], [28, -21, -14]])
Facts = Iterator[tuple[esi_jax.Localization, dict[str, Any]]]


class Bench:
    """A person under a cap, and a method."""

    def __init__(self, person: Person, names: list[str], method: str) -> None:
        self.person, self.names, self.method = person, names, method
        self.rng = np.random.default_rng(0)
        places = {name.upper(): place for name, place in person.electrodes.items()}
        self.electrodes = np.array([places[name.upper()] for name in names])
        self.areas, normals = geometry.areas_and_normals(*person.cortex)
        self.mni = apply_trans(person.to_mni, person.cortex.points)
        self.boundaries = bem.boundaries([people.resampled(x, 642) for x in person.layers])
        self.gain = np.einsum("csx,sx->cs", self.gain_at(person.cortex.points), normals)

    def gain_at(self, points: np.ndarray) -> np.ndarray:
        gain = bem.eeg_gain(self.boundaries, 0.012, self.electrodes, points)
        return gain - gain.mean(0)

    def patch(self, centre: np.ndarray, radius_mm: float) -> np.ndarray:
        gaps = np.linalg.norm(self.mni - centre, axis=1)
        field = self.gain @ (self.areas * (gaps <= max(radius_mm, gaps.min())))
        return field / np.linalg.norm(field)

    def outside(self, mni: np.ndarray, moment: np.ndarray) -> np.ndarray:
        """Of a dipole in a boundless medium."""
        offsets = self.electrodes - apply_trans(np.linalg.inv(self.person.to_mni), mni)
        field = offsets @ moment / np.linalg.norm(offsets, axis=1) ** 3
        return field - field.mean()

    def anywhere(self) -> np.ndarray:
        """On the cortex, away from the wall between the hemispheres."""
        is_wall = (np.abs((self.mni - [0, -12, 5]) / [22, 42, 28]) ** 2).sum(1) < 1
        return self.rng.choice(self.mni, p=(x := self.areas * ~is_wall) / x.sum())

    def analyze(self, signal: np.ndarray, snr_db: float) -> esi_jax.Localization:
        """In 1/f activity of the whole cortex and a fifth as much sensor noise, by amplitude."""
        spectrum = np.fft.rfft(self.rng.normal(size=(400, 4 * len(TIMES))))
        spectrum /= np.sqrt(np.maximum(np.fft.rfftfreq(4 * len(TIMES), 1 / 250), 1))
        brain = self.rng.choice(self.gain, 400, axis=1) @ np.fft.irfft(spectrum)[:, : len(TIMES)]
        noise = brain / brain.std() + 0.2 * self.rng.normal(size=brain.shape)
        inside = (WINDOW[0] <= TIMES) & (WINDOW[1] >= TIMES)
        data = noise + signal * 10 ** (snr_db / 20) / np.sqrt((signal[:, inside] ** 2).mean())
        evoked = mne.EvokedArray(1e-6 * data, self.info, TIMES[0])
        return esi_jax.analyze(evoked, method=self.method, window=WINDOW)

    @functools.cached_property
    def info(self) -> mne.Info:
        return mne.create_info(self.names, 250.0, "eeg")

    def levels(self) -> list[float]:
        return [5, 10, 15] * (DRAWS // 3)


def in_brain(result: esi_jax.Localization, above: float = 0.5) -> list[dict[str, Any]]:
    return [x for x in result.peaks if x["kind"] != "not_brain" and x["probability"] > above]


def first_kind(result: esi_jax.Localization) -> str:
    return result.peaks[0]["kind"] if result.peaks else "none"


def gap(peak: dict[str, Any], place: Any) -> float:
    return float(np.linalg.norm(np.subtract(peak["position_mm"], place)))


def compact(bench: Bench, data: Path) -> Facts:
    for snr_db in bench.levels():
        centre = bench.anywhere()
        result = bench.analyze(
            np.outer(bench.patch(centre, bench.rng.uniform(5, 12)), BUMP), snr_db
        )
        facts = {"called compact": first_kind(result) == "compact", "warned": bool(result.warnings)}
        error = gap(result.peaks[0], centre) if result.peaks else np.nan
        yield result, facts | {"error (mm)": error, "further peaks": len(in_brain(result)[1:])}


def mirrored(bench: Bench, data: Path) -> Facts:
    """Auditory, motor and fusiform pairs, with one time course."""
    sites = itertools.cycle([(50, -22, 8), (38, -22, 54), (38, -55, -17)])
    for snr_db, site in zip(sorted(bench.levels()), sites, strict=False):
        centres = [np.multiply(site, [x, 1, 1]) + bench.rng.normal(0, 3, 3) for x in (-1, 1)]
        field = sum(bench.patch(centre, 8) for centre in centres)
        result = bench.analyze(np.outer(field, BUMP), snr_db + 5)
        found = [x for x in in_brain(result) if x["kind"] == "compact"]
        yield result, {"resolved": all(any(gap(x, c) < 30 for x in found) for c in centres)}


def widespread(bench: Bench, data: Path) -> Facts:
    """Three mirrored pairs of patches with radii of 15 to 25 mm, and one time course."""
    for snr_db in bench.levels():
        centres = [bench.anywhere() for _ in range(3)]
        centres += [centre * [-1, 1, 1] for centre in centres]
        field = sum(bench.patch(centre, bench.rng.uniform(15, 25)) for centre in centres)
        result = bench.analyze(np.outer(field, BUMP), snr_db)
        sure = [x["probability"] * x["kind_probabilities"]["compact"] for x in result.peaks[:1]]
        facts = {"called widespread": first_kind(result) == "widespread"}
        yield result, facts | {"called compact, above 0.9": sum(sure) > 0.9}


def deep(bench: Bench, data: Path) -> Facts:
    gain = bench.gain_at(apply_trans(np.linalg.inv(bench.person.to_mni), HIPPOCAMPI))
    for number, snr_db in enumerate(bench.levels()):
        field = gain[:, number % 2] @ bench.rng.normal(size=3)
        result = bench.analyze(np.outer(field, BUMP), snr_db)
        chance = sum(x["kind_probabilities"]["deep"] for x in result.peaks[:1])
        yield result, {"probability of deep": chance}


def artefacts(bench: Bench, data: Path) -> Facts:
    """Saccades, blinks and heartbeats in turn."""
    for number, snr_db in enumerate(sorted(bench.levels())):
        shift, moment = bench.rng.normal(0, 4, 3), bench.rng.normal(size=3)
        if number % 3 == 2:
            field = bench.outside(np.array([-30, 10, -320]) + 8 * shift, moment)
        else:
            moment = np.eye(3)[2 * (number % 3)] + 0.2 * moment
            field = sum(bench.outside(np.array([x, 58, -40]) + shift, moment) for x in (-32, 32))
        result = bench.analyze(np.outer(field, BUMP), snr_db + 5)
        facts = {"named": first_kind(result) == "not_brain"}
        yield (
            result,
            facts | {"in the brain, unwarned": bool(in_brain(result) and not result.warnings)},
        )


def real_noise(bench: Bench, data: Path) -> Iterator[mne.Evoked]:
    """Differences of two trials, in which the response cancels, with 0.5 s as the baseline."""
    for path in sorted(data.glob("background/*-epo.fif")):
        epochs = mne.read_epochs(path)
        trials = epochs.get_data(bench.names)
        for difference in filter(np.any, trials[:-1] - trials[1:]):  # one trial is there twice
            info = mne.create_info(bench.names, epochs.info["sfreq"], "eeg")
            yield mne.EvokedArray(difference - difference.mean(0), info, -0.5)


def background(bench: Bench, data: Path) -> Facts:
    for evoked, window in itertools.product(real_noise(bench, data), [WINDOW, (0, 0.4)]):
        result = esi_jax.analyze(evoked, method=bench.method, window=window)
        yield result, {f"a brain source, in {np.ptp(window):.2g} s": bool(in_brain(result))}


def planted(bench: Bench, data: Path) -> Facts:
    for evoked, snr_db in itertools.product(real_noise(bench, data), [0, 10]):
        centre, evoked = bench.anywhere(), evoked.copy().apply_baseline()
        signal = np.outer(bench.patch(centre, 9), np.interp(evoked.times, TIMES, BUMP))
        inside = slice(*evoked.time_as_index(WINDOW))
        size = np.linalg.norm(evoked.data[:, inside]) / np.linalg.norm(signal[:, inside])
        evoked.data += signal * size * 10 ** (snr_db / 20)
        result = esi_jax.analyze(evoked, method=bench.method, window=WINDOW)
        found = any(gap(x, centre) < 35 for x in in_brain(result))
        further = len(in_brain(result)) - found
        yield result, {f"found at {snr_db} dB": found, f"further peaks at {snr_db} dB": further}


def median_nerve(bench: Bench, data: Path) -> Facts:
    windows = [(0.021, 0.029), (0.018, 0.026), (0.02, 0.035), (0.023, 0.026)]
    for window, band, bads in itertools.product(
        windows, [None, (10, 250)], [None, ["FT7", "CP3", "C5"]]
    ):
        options: dict[str, Any] = {"window": window, "band": band, "bads": bads}
        result = esi_jax.analyze(data / "sep/EEG_avg.mat", method=bench.method, **options)
        gaps = [gap(x, HAND_AREA) for x in result.peaks[:1]]
        facts = {"hand area first": min(gaps, default=np.inf) < 25}
        distant = [x for x in in_brain(result, 0.9) if gap(x, HAND_AREA) > 40]
        yield result, facts | {"a distant source above 0.9": bool(distant)}


TESTS: dict[str, Callable[[Bench, Path], Facts]] = {
    test.__name__: test
    for test in (compact, mirrored, widespread, deep, artefacts, background, planted, median_nerve)
}


def measure(bench: Bench, data: Path, test: str, verbose: bool) -> list[dict[str, Any]]:
    rows, bench.rng = [], np.random.default_rng(list(TESTS).index(test))
    for result, facts in TESTS[test](bench, data):
        rows.append(facts)
        keys = ("kind", "label", "probability", "strength")
        if verbose:
            print(list(facts.values()), [[x[key] for key in keys] for x in result.peaks])
    table = pd.DataFrame(rows).astype(float)
    about = {"brain": bench.person.name, "method": bench.method, "test": test}
    return [about | {"what": x, "cases": table[x].count(), "mean": table[x].mean()} for x in table]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--person", choices=["colin27", "sample_ecog"], default="colin27")
    parser.add_argument("--methods", nargs="+", default=["leadnet", "patch_posterior"])
    parser.add_argument("--tests", nargs="+", choices=list(TESTS), default=list(TESTS))
    parser.add_argument("--verbose", action="store_true", help="print every case, and save nothing")
    given = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore", esi_jax.EsiWarning)
    person = people.prepared(getattr(people, given.person)(given.data))
    cap = mne.io.read_info(min(given.data.glob("background/*-epo.fif"))).ch_names
    benches = [Bench(person, cap, method) for method in given.methods]
    pairs = itertools.product(benches, given.tests)
    new = pd.DataFrame(
        [row for x, test in pairs for row in measure(x, given.data, test, given.verbose)]
    )
    print(new.round(2).to_string(index=False))
    if not given.verbose:
        rows = pd.concat([pd.read_csv(TABLE), new]) if TABLE.exists() else new
        rows.drop_duplicates(list(rows)[:4], keep="last").round(3).to_csv(TABLE, index=False)
