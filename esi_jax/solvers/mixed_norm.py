"""The mixed-norm estimate (Gramfort et al. 2012, doi 10.1088/0031-9155/57/7/1937)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.solvers.common import Estimate, Sensors, Solver, by_source, column_power, solver
from esi_jax.support.errors import require_count, require_number

Moments = Float[Array, "sources orientations times"]
Gram = Float[Array, "columns columns"]
MOST_ROUNDS, MOST_STEPS, TOLERANCE = 20, 3000, 1e-6


@solver("the mixed-norm estimate (Gramfort et al., 2012)")
def mxne(
    head: Head,
    alpha: int | float = 30,
    depth: int | float = 0.8,
    debias: bool = True,
    max_sources: int = 48,
) -> Solver:
    """The least ½‖X − LS‖² + α Σᵢ ‖Lᵢ‖^depth ‖Sᵢ‖, where Sᵢ is all of source i, in A·m.

    As in MNE's `mixed_norm`, `alpha` is a percentage of the α that silences every source, and
    `debias` scales each source up to fit the data. It is solved by FISTA on working sets of
    `max_sources`, so no more sources than that can be active.
    """
    require_number("alpha", alpha, 1e-3, 99.9)
    require_number("depth", depth, 0, 1)
    require_count("max_sources", max_sources)
    weights = column_power(head) ** (-depth / 2)
    fields, size = by_source(head.lead_field * weights, head), min(max_sources, head.n_sources)

    def columns_of(sources: Array) -> Float[Array, "channels columns"]:
        return fields[:, sources].reshape(head.n_channels, -1)

    def pulls(residual: Sensors) -> Float[Array, "sources"]:
        return _norms(jnp.tensordot(fields, residual, (0, 0)))

    def solve(sensors: Sensors) -> Estimate:
        # The solution turns with the data's time courses, and there are no more than channels.
        patterns, sizes, courses = jnp.linalg.svd(sensors, full_matrices=False)
        data = patterns * sizes
        penalty = alpha / 100 * pulls(data).max() + 1e-30

        def shrunk(moments: Moments, step: Array) -> Moments:
            return (
                moments
                * jnp.maximum(1 - step * penalty / (_norms(moments) + 1e-30), 0)[:, None, None]
            )

        def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
            moments, wanted, rounds = state[:3]
            sources = jax.lax.top_k(jnp.where(_norms(moments) > 0, jnp.inf, wanted), size)[1]
            columns = columns_of(sources)
            own = _fista(columns.T @ columns, columns.T @ data, shrunk, moments[sources])
            wanted = pulls(data - columns @ own.reshape(-1, own.shape[2])) / penalty
            is_open = wanted.at[sources].set(0).max() > 1.0001
            return jnp.zeros_like(moments).at[sources].set(own), wanted, rounds + 1, is_open

        silence = jnp.zeros((head.n_sources, head.n_orientations, len(sizes)))
        start: tuple[Array, ...] = (silence, pulls(data) / penalty, jnp.array(0), jnp.array(True))
        moments = jax.lax.while_loop(lambda x: x[3] & (x[2] < MOST_ROUNDS), one_round, start)[0]
        if debias:
            sources = jax.lax.top_k(_norms(moments), size)[1]
            gains = _gains(fields[:, sources], moments[sources], data)
            moments = moments.at[sources].multiply(gains[:, None, None])
        return weights[:, None] * moments.reshape(len(weights), -1) @ courses

    return solve


def _norms(moments: Moments) -> Float[Array, "sources"]:
    return jnp.sqrt((moments**2).sum((1, 2)))


def _gains(fields: Array, moments: Moments, data: Sensors) -> Float[Array, "sources"]:
    """The factors, each 1 or more, with which these sources best fit the data."""
    signals = jnp.einsum("cso,sot->sct", fields, moments).reshape(len(moments), -1)
    norms = jnp.linalg.norm(signals, axis=1, keepdims=True)
    signals /= norms + 1e-30
    matches = signals @ data.reshape(-1, 1)
    sizes = _fista(signals @ signals.T, matches, lambda x, _: jnp.maximum(x, norms), norms)
    return (sizes / (norms + 1e-30))[:, 0]


def _fista(gram: Gram, matches: Array, proximal: Callable[..., Array], start: Array) -> Array:
    """Lowers ½ xᵀGx − xᵀ`matches` plus the penalty of `proximal`, with restarts of the momentum."""
    step = 1 / (jnp.linalg.eigvalsh(gram)[-1] + 1e-30)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        old, ahead, age, steps = state[:4]
        slope = (gram @ ahead.reshape(matches.shape) - matches).reshape(old.shape)
        new = proximal(ahead - step * slope, step)
        age = jnp.where(((ahead - new) * (new - old)).sum() > 0, 0, age + 1)
        is_moving = ((new - ahead) ** 2).sum() > TOLERANCE**2 * (new**2).sum()
        return new, new + age / (age + 3) * (new - old), age, steps + 1, is_moving

    state: tuple[Array, ...] = (start, start, jnp.array(0), jnp.array(0), jnp.array(True))
    return jax.lax.while_loop(lambda x: x[4] & (x[3] < MOST_STEPS), advance, state)[0]
