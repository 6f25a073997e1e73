"""Metrics for any number of sources. They run on the host, since each solves a matching.

A method's peaks are those that `localize` would list. It claims the points in the brain among them
that are more likely than not; a method without probabilities claims all.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from esi_jax.head.geometry import Points
from esi_jax.head.sites import Kind
from esi_jax.metrics.common import Case
from esi_jax.patches.posterior import FOUND_ABOVE
from esi_jax.peaks import Peak, PeakRule, intensity_of, intensity_peaks, map_peaks

MATCH_MM = 20.0  # from a claimed peak to a compact source, for it to count as found
MISS_MM = 60.0  # the error of a source that has no peak, and the most that any can have


class Counts(NamedTuple):
    found: int
    false: int
    missed: int


def emd(case: Case) -> float:
    """Return the earth mover's distance in mm between the true and the estimated map.

    A source's mass is the norm of its time course, and each map is scaled to a sum of 1.
    """
    import ot  # slow to import

    true, found = (
        np.linalg.norm(np.float64(x), axis=1) for x in (case.sample.sources, case.estimate)
    )
    positions = np.asarray(case.head.positions, float)
    costs = cdist(positions[true > 0], positions[found > 0])
    return float(ot.emd2(*(x[x > 0] / x.sum() for x in (true, found)), costs, numItermax=10**7))


def precision(case: Case) -> float:
    """Return the share of the claimed peaks that are compact sources.

    With no claim it is 1 if there is no source, and else 0.
    """
    found, false, missed = _counts(case)
    return found / (found + false) if found + false else float(not missed)


def recall(case: Case) -> float:
    """Return the share of the compact sources that have a claimed peak of their own."""
    found, _, missed = _counts(case)
    return found / (found + missed)


def f1(case: Case) -> float:
    """Return the harmonic mean of `precision` and `recall`; 1 for no source and no claim."""
    found, false, missed = _counts(case)
    return 2 * found / (2 * found + false + missed) if found + false + missed else 1.0


def match_error(case: Case) -> float:
    """Return the mean distance in mm from the n compact sources to the n strongest peaks."""
    true = _compact(case)
    gaps = matched([x.position for x in points_of(case)][: len(true)], true, MISS_MM)[2]
    return float(gaps.sum() + MISS_MM * (len(true) - len(gaps))) / len(true)


def matched(
    peaks: Any, true: Points, within_mm: int | float
) -> tuple[Any, Any, Float[np.ndarray, "pairs"]]:
    """Return the peaks, the sources and their distances, of the nearest one-to-one matching."""
    gaps = cdist(np.reshape(peaks, (-1, 3)), true)
    rows, columns = linear_sum_assignment(np.minimum(gaps, within_mm))
    kept = gaps[rows, columns] < within_mm
    return rows[kept], columns[kept], gaps[rows, columns][kept]


def points_of(case: Case) -> list[Peak]:
    """Return the peaks that are points in the brain, by the default rule if the case has none."""
    peaks = case.peaks
    if peaks is None:
        head, rule = case.head.as_known(), PeakRule()
        if (stated := intensity_of(case.output, head)) is None:
            peaks = map_peaks(np.abs(np.asarray(case.estimate)).max(1), head, rule)
        else:
            peaks = intensity_peaks(*stated, np.asarray(case.output.sources), head, rule)
    return [peak for peak in peaks if peak.kind in (Kind.COMPACT, Kind.DEEP)]


def _compact(case: Case) -> Points:
    return np.asarray(case.sample.centres_mm, float)[np.asarray(case.sample.active)]


def _counts(case: Case) -> Counts:
    true, kinds = _compact(case), case.sample.kinds
    claims = [x.position for x in points_of(case) if (x.probability or 1) > FOUND_ABOVE]
    gaps = cdist(np.reshape(claims, (-1, 3)), true)
    rows, columns = linear_sum_assignment(gaps >= MATCH_MM)  # as many pairs as can be made
    found = rows[gaps[rows, columns] < MATCH_MM]
    # A deep source is no target, and neither is it a mistake to find it.
    deep = np.asarray(case.sample.centres_mm)[np.asarray(kinds) == Kind.DEEP].reshape(-1, 3)
    rest = np.delete(np.reshape(claims, (-1, 3)), found, 0)
    return Counts(
        len(found), len(rest) - len(matched(rest, deep, MATCH_MM)[0]), len(true) - len(found)
    )
