"""What the metrics share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from esi_jax.head import Head
from esi_jax.simulate import Sample

Scalar = Float[Array, ""]


class Case(NamedTuple):
    """One estimate with all that is needed to judge it.

    `output` is all that the method returned, such as a `spread`, in the units of the estimate.
    `peaks` are those that `localize` would list, which only the metrics on the host are given.
    """

    estimate: Float[Array, "sources times"]
    sample: Sample
    head: Head
    sfreq: int | float
    output: Any = None
    peaks: Any = None


def one_row_each(
    values: Float[Array, "columns times"], head: Head
) -> Float[Array, "sources times"]:
    """Return each free source's magnitude, with the sign that it has along its main direction."""
    if len(values) == head.n_sources:
        return values
    vectors = values.reshape(head.n_sources, -1, values.shape[1])
    main = jnp.linalg.eigh(to_peak(vectors) @ to_peak(vectors).mT)[1][..., -1:]
    return jnp.linalg.norm(vectors, axis=1) * jnp.where((main * vectors).sum(1) < 0, -1, 1)


def energy(sources: Float[Array, "sources times"]) -> Float[Array, "sources"]:
    """Each source's energy, as a share of the largest."""
    return to_peak((to_peak(sources) ** 2).sum(1))


def tied_at_top(values: Float[Array, "*batch count"]) -> Float[Array, "*batch count"]:
    """Return equal weights on the largest values, so that their order breaks no tie."""
    is_top = values == values.max(-1, keepdims=True)
    return is_top / is_top.sum(-1, keepdims=True)


def to_peak(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Scaled to a largest magnitude of 1; zeros stay zeros."""
    peak = jnp.abs(values).max()
    return values / jnp.where(peak > 0, peak, 1)


def to_unit_norm(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    values = to_peak(values)
    return values / jnp.maximum(jnp.linalg.norm(values.ravel()), 1)


def diameter(head: Head) -> Scalar:
    """The diagonal of the box around the sources: the worst that a distance can be."""
    return jnp.linalg.norm(jnp.ptp(head.positions, axis=0))


def roc_area(
    scores: Float[Array, "sources"],
    positive: Bool[Array, "sources"],
    negative: Bool[Array, "sources"],
) -> Scalar:
    """The chance that a positive outscores a negative, with ties counting half."""
    ranked = jnp.sort(jnp.where(negative, scores, jnp.inf))
    beaten = (jnp.searchsorted(ranked, scores) + jnp.searchsorted(ranked, scores, side="right")) / 2
    pairs = positive.sum().astype(float) * negative.sum()
    return jnp.where(pairs > 0, (beaten * positive).sum() / jnp.maximum(pairs, 1), 0.5)


def otsu_threshold(values: Float[Array, "sources"], levels: int = 100) -> Scalar:
    """The magnitude that best splits a map into two classes (DST-DAE supplement, eq. 2–7)."""
    bins = jnp.minimum((to_peak(jnp.abs(values)) * levels).astype(int), levels - 1)
    shares = jnp.bincount(bins, length=levels) / len(values)
    below, moment = jnp.cumsum(shares), jnp.cumsum(shares * jnp.arange(levels))
    spread = below * (1 - below)
    between = jnp.where(spread > 1e-6, (moment[-1] * below - moment) ** 2 / spread, 0)
    return (between.argmax() + 1) / levels * jnp.abs(values).max()


def true_positions(case: Case) -> Float[Array, "sources 3"]:
    """The head's sources, with each true centre where it lay on the grid that made the data."""
    sample, count = case.sample, case.head.n_sources
    rows = jnp.where(sample.active, sample.centres, count)
    return case.head.positions.at[rows].set(sample.centres_mm, mode="drop")


def each_of(chosen: Bool[Array, "sources"], visit: Callable[[Array, Any], Any], start: Any) -> Any:
    """Fold `visit(source, value)` over the chosen sources, with no sources × sources matrix."""
    indices = jnp.flatnonzero(chosen, size=len(chosen))
    return jax.lax.fori_loop(0, chosen.sum(), lambda turn, x: visit(indices[turn], x), start)
