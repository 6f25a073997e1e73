"""Where each source of a posterior is: one position and region, however many candidates have it."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from esi_jax.head.geometry import Points, unit
from esi_jax.head.space import SourceSpace
from esi_jax.patches.posterior import TAIL_DEGREES, Posterior, credible_regions
from esi_jax.support.cache import cached_arrays

MASS = 0.9
MOST_SOURCES = 200  # of a candidate's location posterior, which hold nearly all of it
IGNORED_BELOW = 0.05
# On an inexact head, two candidates whose time courses are this alike are one source when they are
# this near, or when one has under this share of the other's amplitude at the sensors.
ALIKE, UNRESOLVED_MM, GHOST_SHARE = 0.85, 28.0, 0.25


class Location(NamedTuple):
    """A source's location posterior: weighted points, each blurred by the head's error.

    Attributes:
        sources: The source that each point stands for.
        blur_mm: The scale of a Student's t around each.
        signal: What its part of the estimate gives at the whitened sensors.
    """

    probability: float
    sources: Int[np.ndarray, "points"]
    points: Points
    weights: Float[np.ndarray, "points"]
    blur_mm: Float[np.ndarray, "points"]
    signal: Float[np.ndarray, "rank times"] = np.zeros((1, 1))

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
            position = pulls @ self.points / pulls.sum()
        return position

    def radius(self) -> float:
        """Of the ball around `position` that holds the source with a probability of 0.9."""
        spread = self.points[:, None] + self.blur_mm[:, None, None] * _displacements()
        distances = np.linalg.norm(spread - self.position(), axis=2)
        weights = np.broadcast_to(self.weights[:, None], distances.shape)
        return float(np.quantile(distances, MASS, weights=weights, method="inverted_cdf"))

    def region(self, positions: Points) -> Int[np.ndarray, "region"]:
        """The sources of that ball or, with no blur, the fewest that hold as much probability."""
        if not self.blur_mm.any():
            probabilities = np.bincount(self.sources, self.weights, len(positions))
            return np.flatnonzero(credible_regions(probabilities, MASS))
        distances = np.linalg.norm(positions - self.position(), axis=1)
        return np.flatnonzero(distances <= max(self.radius(), distances.min()))

    def on_sources(self, space: SourceSpace) -> Float[np.ndarray, "sources"]:
        """The probability of each, given that the source is one of them."""
        if not self.blur_mm.any():
            return np.bincount(self.sources, self.weights, len(space.areas))
        scales = np.maximum(self.blur_mm, 1e-3)[:, None]
        squares = cdist(self.points, space.positions, "sqeuclidean") / scales**2
        densities = space.areas * (1 + squares / TAIL_DEGREES) ** (-(TAIL_DEGREES + 3) / 2)
        return self.weights / densities.sum(1) @ densities


@functools.cache
def _displacements() -> Points:
    """An even sample of the standard Student's t in three dimensions."""

    def draw() -> dict[str, Points]:
        from scipy import stats  # slow to import, hence the cache

        lengths = np.sqrt(3 * stats.f.ppf((np.arange(256) + 0.5) / 256, 3, TAIL_DEGREES))
        directions = unit(stats.norm.ppf(stats.qmc.Sobol(3, rng=0).random(256)))
        return {"points": directions * lengths[:, None]}

    return cached_arrays(f"student-{TAIL_DEGREES}", draw)["points"]


def locations(
    posterior: Posterior,
    fields: Float[np.ndarray, "rank columns"],
    positions: Points,
    displacement_mm: float,
    inexact: bool,
) -> list[Location]:
    """One for each distinct source, the strongest at the sensors first.

    Args:
        displacement_mm: Adds to any blur of the posterior's own.
        inexact: Whether the head may be wrong, so that a source can have ghosts.
    """
    least = min(IGNORED_BELOW, float(posterior.presence.max()))
    candidates = np.flatnonzero(posterior.presence >= least).tolist()
    apart = [
        _of_candidate(posterior, candidate, positions, displacement_mm) for candidate in candidates
    ]
    # Each part of the estimate is put down to the nearest candidate.
    owners = cdist(positions, [location.position() for location in apart]).argmin(1)
    owners = np.repeat(owners, fields.shape[1] // len(positions))
    for number, location in enumerate(apart):
        own = owners == number
        apart[number] = location._replace(signal=fields[:, own] @ posterior.sources[own])
    found: list[Location] = []
    for new in sorted(apart, key=lambda location: -location.probability * location.strength):
        twin = next((n for n, old in enumerate(found) if _same_source(old, new, inexact)), None)
        if twin is None:
            found.append(new)
        else:
            found[twin] = _merged(found[twin], new)
    if inexact:
        found = [new for new in found if not any(_is_ghost(new, old) for old in found)]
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


def _likeness(a: Location, b: Location) -> float:
    """The cosine between their time courses."""
    return float(np.linalg.norm(a.signal @ b.signal.T)) / (
        np.linalg.norm(a.signal) * np.linalg.norm(b.signal) + 1e-30
    )


def _same_source(a: Location, b: Location, inexact: bool) -> bool:
    gap = np.linalg.norm(a.position() - b.position())
    if inexact and _likeness(a, b) >= ALIKE and gap <= UNRESOLVED_MM:
        return True
    return bool(gap <= min(a.radius(), b.radius()))


def _is_ghost(weak: Location, strong: Location) -> bool:
    """What a wrong head leaves of a source follows that source's time course, and is faint."""
    return weak.strength < GHOST_SHARE * strong.strength and _likeness(weak, strong) >= ALIKE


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
    )
