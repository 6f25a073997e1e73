"""Checks on public recordings. docs/results.md says where each is from."""

import functools
import itertools
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from esi_jax.checks.trial import Answer, Asker, Check, Facts, gap, is_point, peaks_at
from esi_jax.recordings.truth import read_truth

AUDITORY, HAND_AREA, RESECTION = [(-50, -22, 8), (50, -22, 8)], (-40, -25, 52), (38, -3, -28)
NEAR_MM = 30
N1, N170, N400 = (0.08, 0.12), (0.152, 0.208), (0.3, 0.5)
WORDS, SOUNDS, BACKGROUND = "words/*-ave.fif", "sounds/*-ave.fif", "background/*-epo.fif"


def _error(answer: Answer, places: Any, name: str, frame: str = "position_mm") -> dict[str, float]:
    """Return the strongest peak's. With none, it is that of a guess at the middle of the head."""
    guess = peaks_at([0, 0, 40] if frame == "position_head_mm" else [0, -18, 18])
    return {name: gap([*answer.in_brain, *guess][0], places, frame)}


def stimulation(ask: Asker, data: Path) -> Facts:
    """Current between two implanted contacts, at one instant, under an EGI net."""
    for entry, head in itertools.product(
        read_truth(data / "stimulation/truth.tsv"), ("digitised", "names")
    ):
        evoked = mne.read_evokeds(entry.recording, 0).pick("eeg", exclude="bads")
        evoked = evoked.set_montage("GSN-HydroCel-256") if head == "names" else evoked
        answer = ask(evoked, peaks_at(entry.positions))
        facts = _error(answer, entry.positions, f"{head}: error (mm)", entry.frame)
        for peak in answer.in_brain[:1]:
            if (radius := peak.get("region_90_radius_mm")) is not None:
                facts[f"{head}: in the 90% region"] = facts[f"{head}: error (mm)"] <= radius
                facts[f"{head}: its radius (mm)"] = radius
        yield facts


def auditory(ask: Asker, data: Path) -> Facts:
    """The N1, which comes from both auditory cortices."""
    for file in sorted(data.glob(SOUNDS)):
        answer = ask(file, peaks_at(AUDITORY), window=N1)
        first = [peak for peak in answer.in_brain[:2] if is_point(peak)]
        both = all(any(gap(peak, side) < NEAR_MM for peak in first) for side in AUDITORY)
        misses = (
            gap(x, AUDITORY) > x.get("region_90_radius_mm", NEAR_MM) for x in answer.claims(0.9)
        )
        yield {
            "the first two peaks are both cortices": both,
            "a source above 0.9 misses both": any(misses),
        }


def words(ask: Asker, data: Path) -> Facts:
    """The N170 to words and to non-words, which is occipito-temporal."""
    for file, condition in itertools.product(sorted(data.glob(WORDS)), ("word", "nonword")):
        answer = ask(file, peaks_at((-42, -60, -12)), condition=condition, window=(0.15, 0.21))
        places = [peak["position_mm"] for peak in answer.in_brain[:1]]
        yield {"the first peak is occipito-temporal": any(y < -35 and z < 25 for _, y, z in places)}


def median_nerve(ask: Asker, data: Path) -> Facts:
    """One response, under sixteen choices of window, band and channels."""
    windows = [(0.021, 0.029), (0.018, 0.026), (0.02, 0.035), (0.023, 0.026)]
    for window, band, bads in itertools.product(
        windows, [None, (10, 250)], [None, ["FT7", "CP3", "C5"]]
    ):
        answer = ask(
            data / "sep/EEG_avg.mat", peaks_at(HAND_AREA), window=window, band=band, bads=bads
        )
        distant = any(gap(peak, HAND_AREA) > 40 for peak in answer.claims())
        yield _error(answer, HAND_AREA, "from the hand area (mm)") | {
            "a distant source above 0.5": distant
        }


def seizures(ask: Asker, data: Path) -> Facts:
    names = data / "regions-994/electrode_75.mat"
    for file in sorted(data.glob("seizure/data?.mat")):
        answer = ask(file, peaks_at(RESECTION), channels=names, sfreq=500)
        yield _error(answer, RESECTION, "from the resection's centre (mm)")


def meg(ask: Asker, data: Path) -> Facts:
    """Averages of three to six trials: one auditory with MEG alone, and two visual with EEG too."""
    common = {"noise_cov": data / "audvis/audvis-cov.fif.gz", "bads": ["MEG 2443", "EEG 053"]}
    responses: list[tuple[Any, ...]] = [
        ("Right Auditory", (0.08, 0.11), "meg", (-50, -20, 10)),
        ("Right visual", (0.075, 0.105), None, (-15, -90, 10)),
        ("Left visual", (0.075, 0.105), None, (15, -90, 10)),
    ]
    for condition, window, picks, place in responses:
        options = common | {"condition": condition, "window": window, "picks": picks}
        answer = ask(data / "audvis/audvis-ave.fif.gz", peaks_at(place), **options)
        yield _error(answer, place, "from the expected place (mm)")


def noise(ask: Asker, data: Path) -> Facts:
    """Real trials less each person's mean, averaged with random signs and low-passed at 30 Hz."""
    people = [mne.read_epochs(file) for file in sorted(data.glob(BACKGROUND))]
    trials = np.concatenate([one.get_data() - one.get_data().mean(0) for one in people])
    trials, rng = trials[np.ptp(trials, axis=2).max(1) < 120e-6], np.random.default_rng(0)
    for window in [N1, N170, N400, (0, 0.6)] * 10:
        average = np.tensordot(rng.choice([-1, 1], len(trials)), trials, 1) / len(trials)
        evoked = mne.EvokedArray(average, people[0].info, tmin=-0.2)
        yield {"a source above 0.5": bool(ask(evoked, [], window=window, band=(None, 30)).claims())}


def steadiness(ask: Asker, data: Path, **options: Any) -> Facts:
    """Each real average again, with a random change of 10⁻⁴, and in a window one sample later."""
    rng = np.random.default_rng(0)
    for pattern, window in ((WORDS, N170), (SOUNDS, N1)):
        for file in sorted(data.glob(pattern))[:10]:
            evoked = mne.read_evokeds(file, 0)
            nudged = evoked.copy()
            nudged.data *= 1 + 1e-4 * rng.standard_normal(evoked.data.shape)
            later = tuple(end + 1 / evoked.info["sfreq"] for end in window)
            versions = ((evoked, window), (nudged, window), (evoked, later))
            first, second, third = (ask(x, [], window=own, **options) for x, own in versions)
            has_moved = _change(first, second) > 0.05 or _change_of_courses(first, second) > 0.02
            yield {
                "a change of 10⁻⁴ shows": has_moved,
                "a sample later moves a probability by 0.3": _change(first, third) > 0.3,
            }


def _change(first: Answer, second: Answer) -> float:
    """Return the largest change of a probability. A peak without a partner changes by all of it."""
    chances = [np.array([x.get("probability", 1) for x in one.peaks]) for one in (first, second)]
    # Widespread activity has no one position, and is only its own kind's partner.
    places = [
        np.reshape([x["position_mm"] if is_point(x) else [1e3] * 3 for x in one.peaks], (-1, 3))
        for one in (first, second)
    ]
    gaps = np.minimum(cdist(*places), NEAR_MM)
    rows, columns = linear_sum_assignment(gaps)
    rows, columns = (x[gaps[rows, columns] < NEAR_MM] for x in (rows, columns))
    changes = [
        np.abs(chances[0][rows] - chances[1][columns]),
        *map(np.delete, chances, (rows, columns)),
    ]
    return float(np.concatenate(changes).max(initial=0))


def _change_of_courses(first: Answer, second: Answer) -> float:
    if first.result is None:
        return 0.0
    one, other = (x.result.label_time_courses().to_numpy() for x in (first, second))
    return float(np.linalg.norm(one - other) / np.linalg.norm(one))


CHECKS = {
    "stimulation": Check(stimulation, ["stimulation/*"]),
    "auditory": Check(auditory, [SOUNDS]),
    "words": Check(words, [WORDS]),
    "median_nerve": Check(median_nerve, ["sep/EEG_avg.mat"]),
    "seizures": Check(seizures, ["seizure/data?.mat", "regions-994/electrode_75.mat"]),
    "meg": Check(meg, ["audvis/audvis-*"]),
    "noise": Check(noise, [BACKGROUND]),
    "steadiness": Check(steadiness, [WORDS, SOUNDS]),
    "steadiness_fixed": Check(functools.partial(steadiness, orientation="fixed"), [WORDS, SOUNDS]),
}
