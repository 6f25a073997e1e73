"""Where a source is, given that it exists: one position, and a region around it."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from esi_jax.head.geometry import Points, unit
from esi_jax.patches.posterior import TAIL_DEGREES, credible_regions
from esi_jax.support.cache import cached_arrays

MASS = 0.9
POINTS_AT_ONCE = 200
SETTLED_MM = 1e-4


class Location(NamedTuple):
    """A source's location posterior: weighted points, each blurred by the head's error.

    Attributes:
        sources: The source that each point stands for.
        blur_mm: The scale of a Student's t around each.
    """

    sources: Int[np.ndarray, "points"]
    points: Points
    weights: Float[np.ndarray, "points"]
    blur_mm: Float[np.ndarray, "points"]

    @classmethod
    def of(cls, masses: Float[np.ndarray, "places"], positions: Points, blur_mm: Any) -> "Location":
        """Return the posterior that is in proportion to these masses."""
        places = np.argsort(-masses, kind="stable")
        places = places[masses[places] > 1e-4 * masses.max()]
        return cls(
            places, positions[places], masses[places] / masses[places].sum(), blur_mm[places]
        )

    def position(self) -> Float[np.ndarray, "3"]:
        """The point that is nearest to the source on average, by Weiszfeld's iteration."""
        position = self.weights @ self.points
        for _ in range(50):
            squares = ((self.points - position) ** 2).sum(1) + 3 * self.blur_mm**2
            pulls = self.weights / np.sqrt(squares + 1e-4)
            position, before = pulls @ self.points / pulls.sum(), position
            if np.abs(position - before).max() < SETTLED_MM:
                break
        return position

    def radius(self) -> float:
        """Of the ball around `position` that holds the source with a probability of 0.9."""
        offsets, blur, moves = (
            self.points - self.position(),
            self.blur_mm[:, None],
            _displacements(),
        )
        squares = (offsets**2).sum(1, keepdims=True) + 2 * blur * offsets @ moves.T
        distances = np.sqrt(np.maximum(squares + blur**2 * (moves**2).sum(1), 0))
        return _quantile(distances.ravel(), np.repeat(self.weights, len(moves)))

    def region(self, positions: Points) -> Int[np.ndarray, "region"]:
        """The sources of that ball or, with no blur, the fewest that hold as much probability."""
        if not self.blur_mm.any():
            probabilities = np.bincount(self.sources, self.weights, len(positions))
            return np.flatnonzero(credible_regions(probabilities, MASS))
        distances = np.linalg.norm(positions - self.position(), axis=1)
        return np.flatnonzero(distances <= max(self.radius(), distances.min()))

    def on_sources(
        self, positions: Points, areas: Float[np.ndarray, "sources"]
    ) -> Float[np.ndarray, "sources"]:
        """The probability of each, given that the source is one of them."""
        if not self.blur_mm.any():
            return np.bincount(self.sources, self.weights, len(areas))
        firsts = range(0, len(self.weights), POINTS_AT_ONCE)
        parts = (Location(*(x[first : first + POINTS_AT_ONCE] for x in self)) for first in firsts)
        return np.sum([x.weights @ x._from_each_point(positions, areas) for x in parts], 0)

    def _from_each_point(
        self, positions: Points, areas: Float[np.ndarray, "sources"]
    ) -> Float[np.ndarray, "points sources"]:
        """The blur goes straight through space, and so across folds and fissures too."""
        scales = np.maximum(self.blur_mm, 1e-3)[:, None]
        squares = cdist(self.points, positions, "sqeuclidean") / scales**2
        # In float32, NumPy takes several logarithms at once.
        logs = np.log(1 + squares / TAIL_DEGREES, dtype=np.float32)
        densities = areas * np.exp((logs.min(1, keepdims=True) - logs) * (TAIL_DEGREES + 3) / 2)
        return densities / np.maximum(densities.sum(1, keepdims=True), 1e-300)


def _quantile(distances: Float[np.ndarray, "many"], weights: Float[np.ndarray, "many"]) -> float:
    """At `MASS`. Only those in the millimetre that holds it are sorted."""
    bins = distances.astype(int)
    totals = np.cumsum(np.bincount(bins, weights))
    inside = bins == (holding := np.searchsorted(totals, MASS * totals[-1]))
    share = 1 - (totals[holding] - MASS * totals[-1]) / weights[inside].sum()
    found = distances[inside], np.clip(share, 0, 1)
    return float(np.quantile(*found, weights=weights[inside], method="inverted_cdf"))


@functools.cache
def _displacements() -> Points:
    """An even sample of the standard Student's t in three dimensions."""

    def draw() -> dict[str, Points]:
        from scipy import stats  # slow to import, hence the cache

        lengths = np.sqrt(3 * stats.f.ppf((np.arange(256) + 0.5) / 256, 3, TAIL_DEGREES))
        directions = unit(stats.norm.ppf(stats.qmc.Sobol(3, rng=0).random(256)))
        return {"points": directions * lengths[:, None]}

    return cached_arrays(f"student-{TAIL_DEGREES}", draw)["points"]
