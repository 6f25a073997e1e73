"""Read peaks from an intensity, or from the map of a method that states none."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import expit

from esi_jax.head import Head
from esi_jax.head.geometry import Points
from esi_jax.head.sites import ORGANS, SITES, Kind
from esi_jax.peaks.location import Location
from esi_jax.support.errors import require_count, require_number
from esi_jax.support.specs import call

MOST_PLACES = 1000  # those with the highest intensity, which hold nearly all of it
SHIFTS = 4  # of a peak, towards the median of its mass
TIE = 1e-4


@dataclass(frozen=True)
class PeakRule:
    """The settings between a method's output and its peaks: the option `peaks`.

    Attributes:
        reach_mm: From an intensity, a peak gathers the nearest mass within this, up to 1.
        edge: The share of the reach over which its gathering fades, so that it is continuous.
        merged_blurs: Within this many times a peak's blur, what overflows it is the same source.
        listed_above: The least probability that is listed.
        sustained_above: That over several windows, among which noise alone gives some a low one.
        emphasis: Windows count by this power of their mass near a place. It is so high that
            thousands of doubtful windows do not outweigh a sure one.
        widening_mm: The scale of a blur that is added to every region. `None` is `head_error`'s.
        owned_mm: The σ of the Gaussian around a peak whose currents make up its time course.
        widespread_claim: What widespread activity claims of every current, against that Gaussian.
        least_claim: Where all claims together are less, a part of the current is no peak's.
        weakest_share: From a map, a local maximum is a peak from this share of the largest.
        separation_mm: Those nearer than this to a stronger one are left out.
        most: And so are all after this many.
    """

    reach_mm: int | float = 35
    edge: int | float = 1 / 12
    merged_blurs: int | float = 2
    listed_above: int | float = 0.2
    sustained_above: int | float = 0.5
    emphasis: int | float = 6
    widening_mm: int | float | None = None
    owned_mm: int | float = 20
    widespread_claim: int | float = 0.3
    least_claim: int | float = 0.03
    weakest_share: int | float = 0.3
    separation_mm: int | float = 25
    most: int = 5

    def __post_init__(self) -> None:
        for name in ("reach_mm", "owned_mm"):
            require_number(f"peaks.{name}", getattr(self, name), 1)
        for name in ("separation_mm", "merged_blurs"):
            require_number(f"peaks.{name}", getattr(self, name))
        require_number("peaks.emphasis", self.emphasis, 0, 20)
        for name in ("edge", "widespread_claim", "least_claim"):
            require_number(f"peaks.{name}", getattr(self, name), 1e-4, 1)
        if self.widening_mm is not None:
            require_number("peaks.widening_mm", self.widening_mm)
        for name in ("listed_above", "sustained_above", "weakest_share"):
            require_number(f"peaks.{name}", getattr(self, name), 0.01, 1)
        require_count("peaks.most", self.most)

    @classmethod
    def of(cls, options: Any) -> "PeakRule":
        """Return the rule with these of its fields changed."""
        return call(cls, **options)

    def widened(self, widening_mm: float) -> "PeakRule":
        """Return it with this widening, unless the user has chosen one."""
        return self if self.widening_mm is not None else replace(self, widening_mm=widening_mm)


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
    places = np.argsort(-intensity, kind="stable")[:MOST_PLACES]
    left, points = np.array(intensity[places], float), positions[places]
    smoothing, found = np.exp(-8 * cdist(points, points, "sqeuclidean") / reach_mm**2), []
    while left.sum() >= least and (density := smoothing @ left).max() >= least / 8:
        centre = points[(density * (left > 0)).argmax()]
        for _ in range(SHIFTS):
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
            source = np.where(hill >= 0.2 * hill.max(), cdist([position], positions)[0], np.inf)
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
    owned = claims / np.maximum(claims.sum(0), rule.least_claim)
    fields = np.asarray(head.lead_field)
    signals = (fields * np.repeat(x, head.n_orientations) @ currents for x in owned)
    return [
        peak._replace(owned=own, strength=float(peak.probability * np.sqrt((signal**2).mean())))
        for peak, own, signal in zip(peaks, owned, signals, strict=True)
    ]


def map_peaks(heights: Float[np.ndarray, "sources"], head: Head, rule: PeakRule) -> list[Peak]:
    """Return the local maxima of each source's largest magnitude, strongest first."""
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
