"""A posterior over patches, and the estimate and confidence that follow from it."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from esi_jax.patches.atoms import Atoms, profiles
from esi_jax.patches.modes import Modes, smoothed
from esi_jax.support.arrays import Array, namespace

FOUND_ABOVE = 0.5  # the probability at which a patch counts as found
TAIL_DEGREES = 8  # of that t: a head's error has heavier tails than a Gaussian
ACTIVE_SHARE = 0.1  # of a tapered patch's peak, above which a source counts as active


class Posterior(NamedTuple):
    """The posterior over a few candidate sources.

    Attributes:
        sources: The posterior mean.
        active: Each source's probability of being in a patch.
        presence: Each patch's probability of existing.
        centres: Where each patch is centred, given that it exists.
        blur_mm: From a network that has learnt how heads err: the scale of a Student's t around
            those centres.
        offsets_mm: Likewise, a shift of them.
    """

    sources: Float[Array, "*batch columns times"]
    active: Float[Array, "*batch sources"]
    presence: Float[Array, "*batch candidates"]
    centres: Float[Array, "*batch candidates sources"]
    blur_mm: Float[Array, "*batch candidates"] | None = None
    offsets_mm: Float[Array, "*batch candidates 3"] | None = None


class Draws(NamedTuple):
    """Weighted atoms that stand for a posterior. `filters` turn components into time courses."""

    indices: Int[Array, "draws"]
    directions: Float[Array, "draws orientations"]
    filters: Float[Array, "draws components"]
    weights: Float[Array, "draws"]
    candidates: Int[Array, "draws"]


def summarise(
    atoms: Atoms,
    modes: Modes,
    draws: Draws,
    presence: Float[Array, "candidates"],
    centres: Float[Array, "candidates sources"],
    evenness: float | Float[Array, ""],
) -> Posterior:
    """Average the draws.

    A patch with a weak field needs a large current to explain the data, so a few unlikely draws
    would dominate a plain mean. With `evenness` 1 each draw counts as if its current had its
    candidate's typical size; with 0 the mean is plain.
    """
    xp = namespace(draws)
    head, n_candidates = atoms.head, len(presence)
    spectra = draws.filters @ modes.spectrum
    noise = modes.level * (draws.filters**2).sum(1, keepdims=True)
    # A Wiener filter from each course's own spectrum: it passes everything when the SNR is high.
    gains = xp.clip(1 - (1.5 * noise / (smoothed(spectra**2) + 1e-30)) ** 2, 0.01, 1)
    spectra *= xp.stop_gradient(gains) / atoms.norms[draws.indices, None]
    courses = xp.idct(spectra)
    shapes = profiles(head, draws.indices)
    sizes = xp.stop_gradient(xp.log((shapes**2).sum(1) * (courses**2).sum(1) + 1e-20) / 2)
    in_candidate = xp.one_hot(draws.candidates, n_candidates).T
    typical = in_candidate @ (draws.weights * sizes) / (in_candidate @ draws.weights + 1e-12)
    weights = draws.weights * xp.exp(evenness * xp.clip(typical[draws.candidates] - sizes, -5, 1.5))

    members = head.nearest[draws.indices % head.n_sources]
    places = (xp.arange(len(shapes))[:, None], members)
    maps = xp.add_at(xp.zeros((len(shapes), head.n_sources)), places, shapes)
    moving = (weights[:, None] * draws.directions)[..., None] * courses[:, None]
    moving = moving.reshape(len(maps), -1)
    if len(atoms.norms) > head.n_sources:
        sources = maps.T @ moving
    else:  # dipoles, whose maps are single sources
        sources = xp.add_at(xp.zeros((head.n_sources, moving.shape[1])), draws.indices, moving)
    sources = sources.reshape(-1, courses.shape[1])
    covered = (in_candidate * draws.weights) @ (maps > ACTIVE_SHARE)
    active = 1 - xp.prod(1 - xp.clip(covered, 0, 1), axis=0)
    # Averaging over places shrinks the field. Restore its size, as far as there is a source.
    fitted = xp.dct(atoms.basis @ head.lead_field @ sources)
    gain = xp.clip((fitted * modes.spectrum).sum() / ((fitted**2).sum() + 1e-20), 0.5, 10)
    sources *= xp.stop_gradient(1 + (gain - 1) * presence.max())
    return Posterior(sources, active, presence, centres)


def student_density(squares: Any, scale: Any) -> Any:
    """Return the density of a Student's t in three dimensions, at these squared distances."""
    degrees = TAIL_DEGREES
    height = math.gamma((degrees + 3) / 2) / math.gamma(degrees / 2) / (degrees * math.pi) ** 1.5
    return height / scale**3 * (1 + squares / scale**2 / degrees) ** (-(degrees + 3) / 2)


def credible_regions(
    centres: Float[Array | np.ndarray, "*batch sources"], mass: float = 0.9
) -> Bool[Array, "*batch sources"]:
    """The fewest sources that hold `mass` of each centre's posterior."""
    xp = namespace(centres)
    order = xp.argsort(-centres, axis=-1)
    ranked = xp.take_along_axis(centres, order, -1)
    return xp.take_along_axis(xp.cumsum(ranked, -1) - ranked < mass, xp.argsort(order, -1), -1)
