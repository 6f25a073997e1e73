"""Whether what a method states of its own uncertainty comes true."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from esi_jax.head.sites import Kind
from esi_jax.metrics import Case
from esi_jax.metrics.detection import matched, points_of
from esi_jax.patches.posterior import FOUND_ABOVE
from esi_jax.peaks.location import MASS

PROBABILITY_EDGES = (0.35, 0.5, 0.65, 0.8, 0.9)
RADIUS_EDGES_MM = (10, 15, 20, 25, 30)
SPREAD_LEVELS = (0.5, 0.9)


class Statement(NamedTuple):
    """One claim, and whether it held.

    Attributes:
        about: `probability` of a peak, its 90% `region`, or the `spread` at the active sources.
        size: A region's radius in mm, or an interval's half-width in nA·m.
    """

    about: str
    stated: float
    held: float
    size: float = np.nan


def statements(case: Case, reach_mm: float) -> Iterator[Statement]:
    """Yield them for one sample. A peak exists if a source of its own lies within its reach.

    A region is judged for the peaks that are claimed and exist.
    """
    sample = case.sample
    peaks = [peak for peak in points_of(case) if peak.location is not None]
    is_point = sample.active | (sample.kinds == Kind.DEEP)
    rows, sources, gaps = matched(
        [x.position for x in peaks], np.asarray(sample.centres_mm[is_point]), reach_mm
    )
    for number, peak in enumerate(peaks):
        yield Statement("probability", peak.probability or 0, number in rows)
    for number, centre, gap in zip(rows, sample.centres[is_point][sources], gaps, strict=True):
        if (location := peaks[number].location) and peaks[number].probability > FOUND_ABOVE:
            radius, is_ball = location.radius(), location.blur_mm.any()
            held = gap <= radius if is_ball else centre in location.region(case.head.positions)
            yield Statement("region", MASS, held, radius)
    spread, active = getattr(case.output, "spread", None), sample.sources.any(1)
    if spread is not None and spread.shape == sample.sources.shape and active.any():
        errors = np.abs(case.output.sources - sample.sources)[active]
        for level in SPREAD_LEVELS:
            widths = stats.norm.ppf((1 + level) / 2) * spread[active]
            yield Statement("spread", level, (errors <= widths).mean(), widths.mean())


def _bin(one: Statement) -> float:
    if one.about == "probability":
        return float(np.searchsorted(PROBABILITY_EDGES, one.stated))
    if one.about == "region":
        return float(np.searchsorted(RADIUS_EDGES_MM, one.size))
    return one.stated


def calibration_rows(stated: Mapping[str, Sequence[Statement]]) -> list[dict[str, Any]]:
    """Return the reliability curve of each method, and its coverage against size."""
    rows = []
    for method, own in stated.items():
        groups: dict[tuple[str, float], list[Statement]] = {}
        for one in own:
            groups.setdefault((one.about, _bin(one)), []).append(one)
        for (about, group), members in sorted(groups.items()):
            said, held, size = np.mean([one[1:] for one in members], 0).tolist()
            means = {"stated": said, "observed": held, "size": size, "count": len(members)}
            rows.append({"method": method, "about": about, "bin": group} | means)
    return rows
