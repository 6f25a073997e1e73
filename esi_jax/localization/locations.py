"""Where each source of a posterior is: one position and region, however many candidates have it."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.distance import cdist

from esi_jax.head.geometry import Points, unit
from esi_jax.patches.posterior import TAIL_DEGREES, Posterior, credible_regions
from esi_jax.support.cache import cached_arrays

MASS = 0.9
MOST_SOURCES = 200  # of a candidate's location posterior, which hold nearly all of it
IGNORED_BELOW = 0.05
SETTLED_MM = 1e-4


class Location(NamedTuple):
    """A source's location posterior: weighted points, each blurred by the head's error.

    Attributes:
        sources: The source that each point stands for.
        blur_mm: The scale of a Student's t around each.
        signal: What its part of the estimate gives at the whitened sensors.
        owned: The sources of that part.
    """

    probability: float
    sources: Int[np.ndarray, "points"]
    points: Points
    weights: Float[np.ndarray, "points"]
    blur_mm: Float[np.ndarray, "points"]
    signal: Float[np.ndarray, "rank times"] = np.zeros((1, 1))
    owned: Bool[np.ndarray, "sources"] = np.zeros(1, bool)

    @property
    def strength(self) -> float:
        """Its root mean square at the sensors, where the noise has 1."""
        return float(np.sqrt((self.signal**2).mean()))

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
        return self.weights @ self.from_each_point(positions, areas)

    def from_each_point(
        self, positions: Points, areas: Float[np.ndarray, "sources"]
    ) -> Float[np.ndarray, "points sources"]:
        """The blur goes straight through space, and so across folds and fissures too."""
        if not self.blur_mm.any():
            return np.equal.outer(self.sources, np.arange(len(areas))).astype(float)
        scales = np.maximum(self.blur_mm, 1e-3)[:, None]
        squares = cdist(self.points, positions, "sqeuclidean") / scales**2
        # In float32, NumPy takes several logarithms at once.
        logs = np.log(1 + squares / TAIL_DEGREES, dtype=np.float32)
        densities = areas * np.exp((logs.min(1, keepdims=True) - logs) * (TAIL_DEGREES + 3) / 2)
        return densities / densities.sum(1, keepdims=True)

    def widened(self, blur_mm: float) -> "Location":
        return self._replace(blur_mm=np.hypot(self.blur_mm, blur_mm))

    def given(self, chances: Float[np.ndarray, "points"]) -> "Location":
        """Given something that has these chances at its points."""
        weights = self.weights * chances
        kept = weights > 1e-4 * weights.max()
        own = {name: getattr(self, name)[kept] for name in ("sources", "points", "blur_mm")}
        return self._replace(weights=weights[kept] / weights[kept].sum(), **own)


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


def candidates(
    posterior: Posterior,
    fields: Float[np.ndarray, "rank columns"],
    positions: Points,
    displacement_mm: float,
) -> list[Location]:
    """A location for each of the posterior's candidates that is not negligible.

    Args:
        displacement_mm: Adds to any blur of the posterior's own.
    """
    least = min(IGNORED_BELOW, float(posterior.presence.max()))
    numbers = np.flatnonzero(posterior.presence >= least).tolist()
    apart = [_of_candidate(posterior, number, positions, displacement_mm) for number in numbers]
    # Each part of the estimate is put down to the nearest candidate.
    centres = [location.position() for location in apart]
    owners = cdist(positions, centres).argmin(1)
    is_used = posterior.sources.any(1)
    for number, location in enumerate(apart):
        own = np.repeat(owners == number, fields.shape[1] // len(positions)) & is_used
        signal = fields[:, own] @ posterior.sources[own]
        apart[number] = location._replace(signal=signal, owned=owners == number)
    # One that holds no part lies on another, with which it shares that one's source.
    kept = [n for n, location in enumerate(apart) if location.signal.any()] or [0]
    for number in set(range(len(apart))) - set(kept):
        twin = min(kept, key=lambda n: np.linalg.norm(centres[n] - centres[number]))
        if _overlap(apart[twin], apart[number], 0):
            apart[twin] = _merged(apart[twin], apart[number])
    return sorted((apart[n] for n in kept), key=lambda one: -one.probability * one.strength)


def distinct(apart: list[Location], shift_mm: float = 0.0) -> list[Location]:
    """Those that lie in each other's region are one source. The strongest comes first."""
    found: list[Location] = []
    for new in apart:
        twin = next((n for n, old in enumerate(found) if _overlap(old, new, shift_mm)), None)
        if twin is None:
            found.append(new)
        else:
            found[twin] = _merged(found[twin], new)
    return sorted(found, key=lambda location: -location.strength)


def _of_candidate(
    posterior: Posterior, candidate: int, positions: Points, displacement_mm: float
) -> Location:
    centres = np.asarray(posterior.centres[candidate], float)
    sources = np.argsort(-centres)[:MOST_SOURCES]
    sources = sources[centres[sources] > 1e-4 * centres.max()]
    offset = 0 if posterior.offsets_mm is None else posterior.offsets_mm[candidate]
    blur = np.hypot(
        displacement_mm, 0 if posterior.blur_mm is None else posterior.blur_mm[candidate]
    )
    weights, blurs = centres[sources] / centres[sources].sum(), np.full(len(sources), blur)
    return Location(
        float(posterior.presence[candidate]), sources, positions[sources] + offset, weights, blurs
    )


def _overlap(a: Location, b: Location, shift_mm: float) -> bool:
    radius = min(one.widened(shift_mm).radius() for one in (a, b))
    return bool(np.linalg.norm(a.position() - b.position()) <= radius)


def _merged(a: Location, b: Location) -> Location:
    """It exists unless neither candidate does, and lies mostly where the stronger has it."""
    says = np.array([x.probability * x.strength for x in (a, b)]) ** 2 + 1e-30
    first, second = says / says.sum()
    return Location(
        1 - (1 - a.probability) * (1 - b.probability),
        np.concatenate([a.sources, b.sources]),
        np.vstack([a.points, b.points]),
        np.concatenate([first * a.weights, second * b.weights]),
        np.concatenate([a.blur_mm, b.blur_mm]),
        a.signal + b.signal,
        a.owned | b.owned,
    )
