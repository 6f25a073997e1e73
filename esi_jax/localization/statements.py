"""The peaks of a method that states an intensity, with their names, regions and time courses."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from esi_jax.anatomy.labels import likely_names
from esi_jax.anatomy.lobes import likely_lobes
from esi_jax.head import Head
from esi_jax.head.sites import SITES, Kind
from esi_jax.localization.head import SourceModel
from esi_jax.localization.peaks import CONTINUOUS_SPAN_S, describe
from esi_jax.localization.result import LISTED_PEAKS
from esi_jax.patches.posterior import credible_regions
from esi_jax.peaks import Peak, PeakRule, Tally, intensity_peaks
from esi_jax.peaks.location import MASS
from esi_jax.recordings.signals import Signals
from esi_jax.support import streaming
from esi_jax.support.streaming import Long, Product


class Currents(NamedTuple):
    """A method's estimate for the whole window, as `kernel @ data` or as it is.

    Attributes:
        root: A few columns with the same mean products as the estimate.
        vectors: The moment, in A·m, of each unit of the estimate.
    """

    kernel: Float[np.ndarray, "columns rank"] | None
    data: Long
    root: Float[np.ndarray, "columns any"]
    vectors: Float[np.ndarray, "places orientations 3"]

    def course(self, weights: Float[np.ndarray, "columns"]) -> Product:
        return Product((weights if self.kernel is None else weights @ self.kernel)[None], self.data)


def stated_peaks(
    tally: Tally,
    currents: Currents,
    seen: Head,
    sources: SourceModel,
    rule: PeakRule,
    signals: Signals,
) -> tuple[list[dict[str, Any]], Float[np.ndarray, "peaks times"]]:
    """Return the peaks as `peaks.json` has them, and the time courses of the first few."""
    assert tally.stated is not None
    if tally.windows > 1:
        rule = replace(rule, listed_above=rule.sustained_above)
    peaks = intensity_peaks(*tally.stated, currents.root, seen, rule)
    times, listed = signals.times[signals.window], []
    courses = streaming.long_zeros(min(len(peaks), LISTED_PEAKS), len(times), signals.max_gb)
    for number, peak in enumerate(peaks):
        weights, direction = _moment(peak, currents)
        course = streaming.stored(currents.course(weights), signals.max_gb)[0]
        row, where = _where(peak, seen, sources)
        instant = int(np.abs(course).argmax())
        # Only known folds give a sign of their own. Else the orientation says which way it points.
        has_folds = seen.n_orientations == 1 and peak.kind == Kind.COMPACT
        facing = (
            direction @ currents.vectors[row, 0] or weights[row] if has_folds else course[instant]
        )
        sign, orientation = (-1 if facing < 0 else 1), direction * np.sign(course[instant])
        amplitude = sign * course[instant]
        described = (
            describe(sources, row, times[instant], amplitude, orientation, peak.position) | where
        )
        if peak.kind == Kind.WIDESPREAD:
            described["orientation"] = None
        if signals.continuous:
            described["onset_s"] = round(float(times[_onset(course, signals.info["sfreq"])]), 6)
        if number < len(courses):
            courses[number] = sign * course
        listed.append(described)
    return listed, courses


def _moment(
    peak: Peak, currents: Currents
) -> tuple[Float[np.ndarray, "columns"], Float[np.ndarray, "3"]]:
    """Return the weights that give its whole moment along its main direction, and that direction.

    That is the length of the sum of its currents. Those of widespread activity point all ways, and
    so do those of a lead field that has no directions, so there their lengths are summed.
    """
    assert peak.owned is not None
    readers = (currents.vectors * peak.owned[:, None, None]).reshape(-1, 3)
    moments = readers.T @ currents.root
    directions, _, courses = np.linalg.svd(moments, full_matrices=False)
    if peak.kind != Kind.WIDESPREAD:
        return readers @ directions[:, 0], directions[:, 0]
    sizes = np.linalg.norm(currents.vectors, axis=2) * peak.owned[:, None]
    each = (currents.root @ courses[0]).reshape(sizes.shape)
    return (
        sizes * each / (np.linalg.norm(each, axis=1, keepdims=True) + 1e-300)
    ).ravel(), directions[:, 0]


def _where(peak: Peak, seen: Head, sources: SourceModel) -> tuple[int, dict[str, Any]]:
    """Return the row of the estimate that stands for it, and its kind, names and region."""
    space, location = sources.model.space, peak.location
    assert location is not None and seen.kinds is not None and peak.probability is not None
    count = len(space.areas)
    is_shown, gaps = (
        np.asarray(seen.kinds)[:count] > 0,
        np.linalg.norm(space.positions - peak.position, axis=1),
    )
    row = (
        peak.source
        if peak.source < count and is_shown[peak.source]
        else int(np.where(is_shown, gaps, np.inf).argmin())
    )
    region = [
        x for x in location.region(np.asarray(seen.positions)).tolist() if x < count and is_shown[x]
    ] or [row]
    radius = (
        location.radius() if location.blur_mm.any() else max(location.radius(), gaps[region].max())
    )
    chances = location.on_sources(
        np.asarray(seen.positions), np.r_[space.areas * is_shown, np.zeros(seen.n_sites)]
    )[:count]
    kinds = peak.kinds.copy()
    if (
        sources.lobes is not None and sources.brain.n_surface < count
    ):  # a volume's deep part has no lobe
        off_cortex = chances @ (sources.lobes.matrix.sum(0) <= 0.5)
        kinds[[0, 2]] += kinds[0] * off_cortex * np.array([-1, 1])
    kind, names = (
        Kind(1 + int(kinds.argmax())),
        likely_names(sources.regions, chances) | likely_lobes(sources.lobes, chances),
    )
    if kind in (Kind.DEEP, Kind.NOT_BRAIN):
        label = SITES[peak.source - count].name if peak.source >= count else None
        names = {"label": label, "label_probabilities": {}, "lobe": None, "lobe_probabilities": {}}
    if kind == Kind.WIDESPREAD:  # it lies in no one region, and its position is only its top
        is_in_one = max(names["lobe_probabilities"].values(), default=0) > 0.5
        names |= {"label": None, "lobe": names["lobe"] if is_in_one else None}
        region = np.flatnonzero(credible_regions(chances, MASS)).tolist() or [row]
        radius = gaps[region].max()
    return row, names | {
        "region_90": region,
        "region_90_radius_mm": round(float(radius), 1),
        "kind": kind.name.lower(),
        "kind_probabilities": {x.name.lower(): round(float(kinds[x - 1]), 4) for x in Kind if x},
        "probability": round(float(peak.probability), 4),
        "strength": round(peak.strength, 4),
    }


def _onset(course: Float[np.ndarray, "times"], sfreq: float) -> int:
    """Return the sample at which it first reaches half of its size."""
    power = uniform_filter1d(course**2, max(round(CONTINUOUS_SPAN_S * sfreq), 1))
    return int(np.argmax(power >= power.max() / 4))
