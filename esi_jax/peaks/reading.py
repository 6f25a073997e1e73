"""Read peaks from an intensity, or from the map of a method that states none."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import expit

from esi_jax.head import Head
from esi_jax.head.geometry import Points
from esi_jax.head.sites import ORGANS, SITES, Kind
from esi_jax.peaks.location import Location
from esi_jax.peaks.rule import PeakRule

STARTS = 250  # the places of highest intensity, among which the densest is sought
TIE = 1e-4


class Peak(NamedTuple):
    """A source that a method has found. One from a map has no probability and no location.

    Attributes:
        source: The place nearest to it, among the head's sources and sites.
        kinds: The probability of each `Kind` but `NONE`, given that it exists.
        owned: How much of each place's current is its own.
        strength: Its root mean square at the sensors, times its probability.
    """

    source: int
    position: Float[np.ndarray, "3"]
    probability: float | None = None
    kinds: Float[np.ndarray, "4"] = np.array([1.0, 0, 0, 0])
    location: Location | None = None
    owned: Float[np.ndarray, "places"] | None = None
    strength: float = 0.0

    @property
    def kind(self) -> Kind:
        return Kind(1 + int(self.kinds.argmax()))


def hills(
    intensity: Float[np.ndarray, "places"], positions: Points, rule: PeakRule
) -> Float[np.ndarray, "hills places"]:
    """Return each hill's part of an intensity. Its sum is the probability of a source there.

    A hill starts where the intensity is densest, and takes what lies nearest, up to a mass of 1.
    """
    reach_mm, least = rule.reach_mm, rule.listed_above
    places = np.argsort(-intensity, kind="stable")[: np.count_nonzero(intensity > 1e-7)]
    left, points, found = np.array(intensity[places], float), positions[places], []
    while left.sum() >= least:
        starts = points[np.argsort(-left, kind="stable")[: min(STARTS, np.count_nonzero(left))]]
        density = np.exp(-8 * cdist(starts, points, "sqeuclidean") / reach_mm**2) @ left
        if density.max() < least / 8:  # too thin to gather that much
            break
        centre = starts[density.argmax()]
        for _ in range(rule.shifts):
            gaps = np.linalg.norm(points - centre, axis=1)
            order = np.argsort(gaps, kind="stable")
            near = (left * expit((1 - gaps / reach_mm) / rule.edge))[order]
            taken = np.clip(1 - (np.cumsum(near) - near), 0, near)[np.argsort(order)]
            pulls = taken / np.hypot(gaps, reach_mm / 8)
            centre = pulls @ points / pulls.sum()
        left -= taken
        if taken.sum() >= least:
            found.append(np.bincount(places, taken, len(intensity)))
    return np.reshape(found, (-1, len(intensity)))


def intensity_peaks(
    intensity: Float[np.ndarray, "places 4"],
    blur_mm: Float[np.ndarray, "places"],
    currents: Float[np.ndarray, "columns any"],
    head: Head,
    rule: PeakRule,
) -> list[Peak]:
    """Return the hills of an intensity, strongest first and with artefacts last.

    The mean square of each row of `currents` is that of the estimate, in units of the noise.
    """
    rule.require_all_apply(to_map=False)
    positions, peaks = np.asarray(head.positions, float), list[Peak]()
    blur_mm = np.hypot(blur_mm, rule.widening_mm or 0)
    # Points in the brain compete for one hill. Widespread activity is one thing wherever it lies.
    for kinds, points in (
        ([1, 0, 1, 0], positions),
        ([0, 1, 0, 0], 0 * positions),
        ([0, 0, 0, 1], _organs(head)),
    ):
        own = intensity @ kinds
        for hill in hills(own, points, rule)[: 1 if kinds[1] else None]:
            shares = hill / np.maximum(own, 1e-300) @ intensity * kinds / hill.sum()
            location = Location.of(hill, positions, blur_mm)
            position = location.position() if kinds[0] else positions[hill.argmax()]
            chance = min(hill.sum(), 1.0)
            # What overflows a hill, within the blur around its peak, is the same source.
            for other in peaks if kinds[0] else []:
                width = rule.merged_blurs * location.weights @ location.blur_mm + 1e-6
                chance *= -np.expm1(-((np.linalg.norm(position - other.position) / width) ** 4))
            gaps = cdist([position], positions)[0]
            source = np.where(hill >= rule.source_share * hill.max(), gaps, np.inf)
            if chance >= rule.listed_above:
                peaks.append(Peak(int(source.argmin()), position, chance, shares, location))
    peaks = _with_currents(peaks, currents, head, rule)
    return sorted(peaks, key=lambda peak: (peak.kind == Kind.NOT_BRAIN, -peak.strength))


def _organs(head: Head) -> Points:
    """Return the places' positions, with all sites of the eyes, the heart or the muscles at one."""
    positions = np.array(head.positions, float)
    names = np.array(
        [""] * (head.n_sources - head.n_sites) + [x.name for x in SITES[: head.n_sites]]
    )
    for number, name in enumerate(ORGANS):
        positions[names == name] = 1000.0 * (number + 1)
    return positions


def _with_currents(peaks: list[Peak], currents: Any, head: Head, rule: PeakRule) -> list[Peak]:
    """Return the peaks, each with its share of the estimate and the strength of that."""
    outside = np.asarray(head.kinds) == Kind.NOT_BRAIN
    claims = np.zeros((len(peaks), head.n_sources))
    for claim, peak in zip(claims, peaks, strict=True):
        points = _organs(head) if peak.kind == Kind.NOT_BRAIN else np.asarray(head.positions)
        centre = points[peak.source] if peak.kind == Kind.NOT_BRAIN else peak.position
        near = np.exp(-((points - centre) ** 2).sum(1) / (2 * rule.owned_mm**2))
        share = rule.widespread_claim if peak.kind == Kind.WIDESPREAD else near
        claim += peak.probability * share  # type: ignore[operator]
        claim *= outside == (peak.kind == Kind.NOT_BRAIN)
    # A peak that has only just been listed takes nothing from the others, or they would jump.
    chances = np.array([peak.probability for peak in peaks], float)
    rivals = claims * np.clip(chances / rule.listed_above - 1, 0, 1)[:, None]
    owned = claims / np.maximum(claims + rivals.sum(0) - rivals, rule.least_claim)
    fields = np.asarray(head.lead_field)
    signals = (fields * np.repeat(x, head.n_orientations) @ currents for x in owned)
    return [
        peak._replace(owned=own, strength=float(peak.probability * np.sqrt((signal**2).mean())))
        for peak, own, signal in zip(peaks, owned, signals, strict=True)
    ]


def map_peaks(heights: Float[np.ndarray, "sources"], head: Head, rule: PeakRule) -> list[Peak]:
    """Return the local maxima of each source's largest magnitude, strongest first."""
    rule.require_all_apply(to_map=True)
    positions, around = (
        np.asarray(head.positions, float),
        heights[np.asarray(head.neighbours)[: len(heights)]],
    )
    is_top = heights >= max(rule.weakest_share * heights.max(), np.finfo(np.float32).tiny)
    is_top &= heights >= (1 - TIE) * around.max(1)
    tops = np.flatnonzero(is_top)
    found: list[int] = []
    while len(tops) and len(found) < rule.most:
        # A flat patch has many equal maxima, and its middle stands for it.
        first = tops[heights[tops].argmax()]
        level = tops[heights[tops] >= (1 - TIE) * heights[first]]
        level = level[cdist([positions[first]], positions[level])[0] <= 2 * rule.separation_mm]
        found.append(int(level[cdist(positions[level], positions[level]).sum(1).argmin()]))
        tops = tops[cdist([positions[found[-1]]], positions[tops])[0] > rule.separation_mm]
    return [Peak(source, positions[source]) for source in found]
