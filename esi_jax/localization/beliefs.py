"""Where each source of a posterior is: one position and one region, however many slots share it."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from esi_jax.files import cached_arrays
from esi_jax.head.geometry import Points, unit
from esi_jax.head.space import SourceSpace
from esi_jax.patches.posterior import TAIL_DEGREES, Posterior, credible_regions

MASS = 0.9
MOST_SOURCES = 200  # of a slot's belief, which hold nearly all of it
IGNORED_BELOW = 0.05
# On an inexact head, two slots whose time courses are this alike are one source when they are
# this near, or when one has under this share of the other's amplitude at the sensors.
ALIKE, UNRESOLVED_MM, ECHO_SHARE = 0.85, 28.0, 0.25


class Belief(NamedTuple):
    """Weighted points, each blurred by the head's error.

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
        """The sources of that ball or, with no blur, the fewest that hold as much of the belief."""
        if not self.blur_mm.any():
            belief = np.bincount(self.sources, self.weights, len(positions))
            return np.flatnonzero(credible_regions(belief, MASS))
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


def beliefs(
    posterior: Posterior,
    fields: Float[np.ndarray, "rank columns"],
    positions: Points,
    displacement_mm: float,
    inexact: bool,
) -> list[Belief]:
    """One for each distinct source, the strongest at the sensors first.

    Args:
        displacement_mm: Adds to any blur of the posterior's own.
        inexact: Whether the head may be wrong, so that a source can have echoes.
    """
    least = min(IGNORED_BELOW, float(posterior.presence.max()))
    slots = np.flatnonzero(posterior.presence >= least).tolist()
    apart = [_of_slot(posterior, slot, positions, displacement_mm) for slot in slots]
    # Each part of the estimate is put down to the nearest slot.
    owners = cdist(positions, [belief.position() for belief in apart]).argmin(1)
    owners = np.repeat(owners, fields.shape[1] // len(positions))
    for number, belief in enumerate(apart):
        own = owners == number
        apart[number] = belief._replace(signal=fields[:, own] @ posterior.sources[own])
    found: list[Belief] = []
    for new in sorted(apart, key=lambda belief: -belief.probability * belief.strength):
        twin = next((n for n, old in enumerate(found) if _same_source(old, new, inexact)), None)
        if twin is None:
            found.append(new)
        else:
            found[twin] = _merged(found[twin], new)
    if inexact:
        found = [new for new in found if not any(_is_echo(new, old) for old in found)]
    return sorted(found, key=lambda belief: -belief.strength)


def _of_slot(posterior: Posterior, slot: int, positions: Points, displacement_mm: float) -> Belief:
    centres = np.asarray(posterior.centres[slot], float)
    sources = np.argsort(-centres)[:MOST_SOURCES]
    sources = sources[centres[sources] > 1e-4 * centres.max()]
    offset = 0 if posterior.offsets_mm is None else posterior.offsets_mm[slot]
    blur = np.hypot(displacement_mm, 0 if posterior.blur_mm is None else posterior.blur_mm[slot])
    weights, blurs = centres[sources] / centres[sources].sum(), np.full(len(sources), blur)
    return Belief(
        float(posterior.presence[slot]), sources, positions[sources] + offset, weights, blurs
    )


def _likeness(a: Belief, b: Belief) -> float:
    """The cosine between their time courses."""
    return float(np.linalg.norm(a.signal @ b.signal.T)) / (
        np.linalg.norm(a.signal) * np.linalg.norm(b.signal) + 1e-30
    )


def _same_source(a: Belief, b: Belief, inexact: bool) -> bool:
    gap = np.linalg.norm(a.position() - b.position())
    if inexact and _likeness(a, b) >= ALIKE and gap <= UNRESOLVED_MM:
        return True
    return bool(gap <= min(a.radius(), b.radius()))


def _is_echo(weak: Belief, strong: Belief) -> bool:
    """What a wrong head leaves of a source follows that source's time course, and is faint."""
    return weak.strength < ECHO_SHARE * strong.strength and _likeness(weak, strong) >= ALIKE


def _merged(a: Belief, b: Belief) -> Belief:
    """The source exists unless both slots are empty, and lies mostly where the stronger has it."""
    says = np.array([x.probability * x.strength for x in (a, b)]) ** 2 + 1e-30
    first, second = says / says.sum()
    return Belief(
        1 - (1 - a.probability) * (1 - b.probability),
        np.concatenate([a.sources, b.sources]),
        np.vstack([a.points, b.points]),
        np.concatenate([first * a.weights, second * b.weights]),
        np.concatenate([a.blur_mm, b.blur_mm]),
        a.signal + b.signal,
    )
