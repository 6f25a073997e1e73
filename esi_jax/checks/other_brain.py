"""Checks that simulate in Colin27's brain, and localise with a call that does not know it."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from esi_jax.checks import people, sittings
from esi_jax.checks.trial import Answer, Asker, Check, Facts, gap, peaks_at
from esi_jax.head import bem, geometry

REPEATS = 5
FILES = ["heads/colin27/*"]
TIMES, WINDOW, DRAWS = sittings.TIMES, (0.06, 0.14), 30
BUMP = np.exp(-0.5 * ((TIMES - 0.1) / 0.02) ** 2)


def _patches(head: str, ask: Asker, data: Path) -> Facts:
    """Noise alone, one patch and two, under every cap and skull, and MEG."""
    person = people.colin27(data)
    # With names alone the person's own frame is unknown, so the template's is the only one.
    key, frame = (
        ("position_mm", person.to_mni) if head == "names" else ("position_head_mm", person.to_head)
    )
    for number, sitting in enumerate(sittings.sittings(person)):
        if head == "names" and sitting.skull is None:
            continue
        cases = list(sittings.cases(person, sitting, REPEATS * (1 if sitting.skull else 3), number))
        evokeds = [
            x.evoked.copy().set_montage(None) if head == "names" else x.evoked for x in cases
        ]
        truths = [apply_trans(frame, case.centres).reshape(-1, 3) for case in cases]
        forward = sittings.misregistered_forward(person, sitting.skull) if head == "own" else None
        answers = ask.each(
            evokeds, list(map(peaks_at, truths)), forward=forward, window=sittings.WINDOW
        )
        for answer, truth in zip(answers, truths, strict=True):
            yield from _judged(answer, truth, key)


def _judged(answer: Answer, truth: np.ndarray, key: str) -> Facts:
    """Yield facts for each true source, which takes one of as many peaks as there are sources.

    A source with no peak of its own is not found, and its error is to the nearest peak.
    """
    claims = answer.claims()
    if not len(truth):
        yield {"noise alone gives a source": bool(claims)}
        return
    yield {"further peaks above 0.5": max(len(claims) - len(truth), 0)}
    top = sorted(answer.in_brain, key=lambda peak: peak.get("probability", 1) <= 0.5)[: len(truth)]
    gaps = cdist(truth, [peak[key] for peak in top] or [[0, 0, 40]])
    picks = dict(zip(*linear_sum_assignment(gaps[:, : len(top)]), strict=True))
    for source, own in enumerate(gaps):
        peak = top[picks[source]] if source in picks else {"probability": 0}
        error = own[picks[source]] if source in picks else own.min()
        facts = {"error (mm)": error, "patches found": peak.get("probability", 1) > 0.5}
        if (radius := peak.get("region_90_radius_mm")) is not None:
            facts |= {"in the 90% region": error <= radius, "its radius (mm)": radius}
        yield facts


def against_exact(ask: Asker, data: Path) -> Facts:
    """With an own forward under 64 electrodes, beside the same call with no head error."""
    person = people.colin27(data)
    for number, sitting in enumerate(sittings.sittings(person)):
        if sitting.label != "64":
            continue
        cases = [x for x in sittings.cases(person, sitting, 8, number) if len(x.centres) == 1]
        truths = [apply_trans(person.to_head, case.centres) for case in cases]
        options = {
            "forward": sittings.misregistered_forward(person, sitting.skull),
            "window": sittings.WINDOW,
        }
        for name, error in (("", "auto"), (", head_error=none", "none")):
            answers = ask.each(
                [x.evoked for x in cases], list(map(peaks_at, truths)), head_error=error, **options
            )
            for answer, case, truth in zip(answers, cases, truths, strict=True):
                facts = next(
                    x for x in _judged(answer, truth, "position_head_mm") if "error (mm)" in x
                )
                yield {
                    f"distance (mm){name}": facts["error (mm)"],
                    f"rmse{name}": _rmse(answer, case),
                }


def _rmse(answer: Answer, case: sittings.Case) -> float:
    if answer.result is None:
        return 0.0
    stc, half = answer.result.stc, case.sources.shape[0] // 2
    true = case.sources[np.concatenate([stc.vertices[0], half + stc.vertices[1]])].toarray()
    found = np.float64(stc.data)
    return float(
        2 - 2 * (true * found).sum() / (np.linalg.norm(true) * np.linalg.norm(found) + 1e-300)
    )


class _Bench:
    """Colin27 under 64 electrodes that are known by name, in 1/f activity of the whole cortex."""

    def __init__(self, data: Path) -> None:
        self.person = person = people.colin27(data)
        self.names, self.rng = sittings.cap_names(person, 64), np.random.default_rng(0)
        self.electrodes = np.array([person.electrodes[name] for name in self.names])
        self.points = person.cortex.points
        self.areas, normals = geometry.areas_and_normals(*person.cortex)
        boundaries = bem.boundaries([people.resampled(layer, 642) for layer in person.layers])
        gain = np.einsum(
            "csx,sx->cs", bem.eeg_gain(boundaries, 0.012, self.electrodes, self.points), normals
        )
        self.gain = gain - gain.mean(0)

    def patch(self, centre: Any, radius_mm: float) -> np.ndarray:
        gaps = np.linalg.norm(self.points - centre, axis=1)
        field = self.gain @ (self.areas * (gaps <= max(radius_mm, gaps.min())))
        return field / np.linalg.norm(field)

    def outside(self, place: Any, moment: np.ndarray) -> np.ndarray:
        """Return the field of a dipole in a boundless medium."""
        offsets = self.electrodes - place
        field = offsets @ moment / np.linalg.norm(offsets, axis=1) ** 3
        return field - field.mean()

    def anywhere(self) -> np.ndarray:
        """Return a point of the cortex, away from the wall between the hemispheres."""
        is_wall = (np.abs((self.points - [0, -12, 5]) / [22, 42, 28]) ** 2).sum(1) < 1
        return self.rng.choice(self.points, p=(x := self.areas * ~is_wall) / x.sum())

    def answer(self, ask: Asker, field: np.ndarray, snr_db: float, truth: Sequence[Any]) -> Answer:
        spectrum = np.fft.rfft(self.rng.normal(size=(400, 4 * len(TIMES))))
        spectrum /= np.sqrt(np.maximum(np.fft.rfftfreq(4 * len(TIMES), 1 / 250), 1))
        brain = self.rng.choice(self.gain, 400, axis=1) @ np.fft.irfft(spectrum)[:, : len(TIMES)]
        noise, signal = (
            brain / brain.std() + 0.2 * self.rng.normal(size=brain.shape),
            np.outer(field, BUMP),
        )
        inside = (WINDOW[0] <= TIMES) & (WINDOW[1] >= TIMES)
        data = noise + signal * 10 ** (snr_db / 20) / np.sqrt((signal[:, inside] ** 2).mean())
        info = mne.create_info(self.names, 250.0, "eeg")
        return ask(mne.EvokedArray(1e-6 * data, info, TIMES[0]), truth, window=WINDOW)


def kinds(ask: Asker, data: Path) -> Facts:
    """One patch, a mirrored pair, six large patches with one course, and eyes or the heart."""
    bench = _Bench(data)
    rng, sites = bench.rng, [(50, -22, 8), (38, -22, 54), (38, -55, -17)]

    def first_kind(answer: Answer) -> str:
        return answer.peaks[0].get("kind", "compact") if answer.peaks else ""

    for number, snr_db in enumerate(np.repeat([5, 10, 15], DRAWS // 3)):
        centre = bench.anywhere()
        one = bench.answer(ask, bench.patch(centre, rng.uniform(5, 12)), snr_db, peaks_at(centre))
        centres = [np.multiply(sites[number % 3], [x, 1, 1]) + rng.normal(0, 3, 3) for x in (-1, 1)]
        pair = bench.answer(
            ask, np.sum([bench.patch(x, 8) for x in centres], 0), snr_db + 5, peaks_at(centres)
        )
        found = [x for x in pair.claims() if x.get("kind", "compact") == "compact"]
        large = [x * [side, 1, 1] for x in [bench.anywhere() for _ in range(3)] for side in (1, -1)]
        field = np.sum([bench.patch(x, rng.uniform(15, 25)) for x in large], 0)
        wide = bench.answer(ask, field, snr_db, peaks_at(large[0], "widespread"))
        shift, moment = rng.normal(0, 4, 3), rng.normal(size=3)
        field = bench.outside(np.array([-30, 10, -320]) + 8 * shift, moment)
        if number % 3 < 2:
            moment = np.eye(3)[2 * (number % 3)] + 0.2 * moment
            field = np.sum(
                [bench.outside(np.array([x, 58, -40]) + shift, moment) for x in (-32, 32)], 0
            )
        artefact = bench.answer(ask, field, snr_db + 5, peaks_at(shift, "not_brain"))
        yield {
            "one patch is called compact": first_kind(one) == "compact",
            "a mirrored pair is found": all(any(gap(x, c) < 30 for x in found) for c in centres),
            "large patches are called widespread": first_kind(wide) == "widespread",
            "they are called compact above 0.9": first_kind(wide) == "compact"
            and wide.peaks[0].get("probability", 1) > 0.9,
            "an artefact is named": first_kind(artefact) == "not_brain",
            "it is put in the brain, unwarned": bool(
                artefact.claims() and not artefact.result.warnings
            ),
        }


CHECKS = {
    "colin27_names": Check(functools.partial(_patches, "names"), FILES),
    "colin27_digitised": Check(functools.partial(_patches, "digitised"), FILES),
    "colin27_own_forward": Check(functools.partial(_patches, "own"), FILES),
    "colin27_against_exact": Check(against_exact, FILES),
    "colin27_kinds": Check(kinds, FILES),
}
