"""The sources' time courses and the estimate, from one linear filter for the whole recording."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from esi_jax.head.geometry import unit
from esi_jax.head.sites import Kind
from esi_jax.localization.head import SourceModel
from esi_jax.localization.scene.dictionary import Dictionary
from esi_jax.localization.scene.kinds import Source, kinds_at

Square = Float[np.ndarray, "rank rank"]
BACKGROUNDS = 2.0 ** np.arange(-5, 14)  # the power of diffuse activity, against the noise's
SIGN_STEEPNESS = 4.0


class Scene(NamedTuple):
    """Each matrix takes the whitened data that the scene was found in, or others like them.

    Attributes:
        fields: Of 1 A·m of each source.
        courses: Gives each source's whole moment, in A·m.
        kernel: Gives the estimate, in A·m. A signed estimate has one orientation.
        fit: Gives what the sources and the diffuse activity put on the sensors.
        balance: Evens out the head's error, and leaves the noise at 1 or less.
    """

    sources: list[Source]
    fields: Float[np.ndarray, "rank found"]
    courses: Float[np.ndarray, "found rank"]
    kernel: Float[np.ndarray, "sources orientations rank"]
    fit: Square
    balance: Square


def scene_of(
    sources: list[Source], dictionary: Dictionary, head: SourceModel, balance: Square, data: Square
) -> Scene:
    """The Wiener filter for these sources and diffuse activity. `data` is their covariance."""
    count, rank = len(dictionary.shown), len(data)
    fields = np.reshape([dictionary.columns @ x.columns.ravel() for x in sources], (-1, rank)).T
    powers, shares = (np.array([getattr(x, key) for x in sources]) for key in ("power", "share"))
    noise = np.linalg.inv(balance.T @ balance)
    focal = fields * powers @ fields.T + noise
    background = _background(focal, dictionary.diffuse_covariance, data, balance)
    inverse = np.linalg.inv(focal + background * dictionary.diffuse_covariance)
    courses = (fields * powers * shares).T @ inverse
    diffuse = background * dictionary.diffuse @ inverse * dictionary.moments[:count, :, None]
    kernel = diffuse[:, :1] if head.is_signed else diffuse
    if sources:
        kernel = kernel + np.stack([_map(x, dictionary, head) for x in sources], 2) @ courses
    fit = fields @ courses + background * dictionary.diffuse_covariance @ inverse
    return Scene(sources, fields, courses, kernel, fit, balance)


def _background(focal: Square, diffuse: Square, data: Square, balance: Square) -> float:
    """The likeliest power of what the sources and the noise leave."""
    root = np.linalg.inv(np.linalg.cholesky(focal))
    variances, patterns = np.linalg.eigh(root @ diffuse @ root.T)
    measured = np.einsum("ri,rs,si->i", patterns, root @ data @ root.T, patterns, optimize=True)
    sizes = BACKGROUNDS * len(data) / np.trace(balance @ diffuse @ balance.T)
    expected = 1 + sizes[:, None] * np.maximum(variances, 0)
    return float(np.exp(softmax(-(measured / expected + np.log(expected)).sum(1)) @ np.log(sizes)))


def direction(source: Source, dictionary: Dictionary) -> Float[np.ndarray, "3"]:
    return unit(np.tensordot(source.columns, dictionary.vectors, 2)[None])[0]


def _map(
    source: Source, dictionary: Dictionary, head: SourceModel
) -> Float[np.ndarray, "sources orientations"]:
    """What the estimate shows of 1 A·m: all of it, unless it is likelier to lie off the sources."""
    count, location = len(dictionary.shown), source.location
    values = (source.columns * dictionary.moments)[:count] * dictionary.shown[:, None]
    if location is None:
        return values[:, :1] if head.is_signed else values
    is_shown = np.r_[dictionary.shown, np.zeros(len(dictionary.kinds) - count, bool)]
    inside = 1 - kinds_at(location, dictionary)[:, Kind.NOT_BRAIN]
    spread = location.from_each_point(dictionary.positions, dictionary.areas)
    chances = (location.weights * inside) @ spread * is_shown
    if head.dipoles and head.is_signed:
        # The sign passes through zero where the current runs along the template's surface, so
        # that noise cannot turn a large value over.
        facing = head.model.space.normals @ direction(source, dictionary)
        values = (chances[:count] * np.tanh(SIGN_STEEPNESS * facing))[:, None]
        values = values / max(np.abs(values).sum(), 1e-30)
    return values * min(2 * chances.sum(), 1)
