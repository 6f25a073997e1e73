"""Sparse solvers: each learns a variance γ for every source, and returns Γ Lᵀ (I + L Γ Lᵀ)⁻¹ X.

They iterate on unit-norm fields, which removes the bias against deep sources.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.solvers.common import (
    Batched,
    Estimate,
    Sensors,
    Solver,
    by_source,
    column_power,
    condensed,
    signal_power,
    solver,
)
from esi_jax.support.errors import require_choice, require_count, require_number

BySource = Float[Array, "*batch sources"]
# (γ, q, z) -> γ, with Σ = I + L Γ Lᵀ, q the mean of (Lᵢᵀ Σ⁻¹ x)² over time and z = Lᵢᵀ Σ⁻¹ Lᵢ.
Update = Callable[[BySource, BySource, BySource], BySource]
Statistics = Callable[[BySource, Array], tuple[BySource, BySource]]  # (γ, data) -> (q, z)
# Above this SNR (30 dB) the `shared` form loses digits, since it subtracts large terms.
LOUDEST_SHARED = 1000
MOST_PRODUCTS = 2**24
FEWEST_SHARING = 8


@solver("Champagne (Wipf et al., 2010)")
def champagne(
    head: Head, iterations: int = 100, form: str = "auto", noise_scale: int | float = 1
) -> Solver:
    """γ ← γ √(q/z): the convex-bound descent of log|Σ| + mean xᵀΣ⁻¹x (Wipf et al. 2010).

    `noise_scale` regularises it, as it does `sbl` and `focuss`: the noise counts as so much larger.
    """
    return _reweighted(
        head, iterations, form, noise_scale, lambda gamma, q, z: gamma * jnp.sqrt(q / z)
    )


@solver("sparse Bayesian learning (Wipf and Nagarajan, 2009)")
def sbl(
    head: Head, iterations: int = 100, form: str = "auto", noise_scale: int | float = 1
) -> Solver:
    """γ ← γ q/z: MacKay's fixed point for the same objective (Wipf and Nagarajan 2009)."""
    return _reweighted(head, iterations, form, noise_scale, lambda gamma, q, z: gamma * q / z)


@solver("M-FOCUSS (Gorodnitsky et al., 1995)")
def focuss(
    head: Head,
    iterations: int = 30,
    p: int | float = 0.8,
    form: str = "auto",
    noise_scale: int | float = 1,
) -> Solver:
    """Regularised M-FOCUSS (Gorodnitsky et al. 1995): γ ← ρ^(2−p), with ρ a source's RMS.

    It lowers mean ‖x − Ls‖² + (2/p) Σ ρᵖ, in units of the noise.
    """
    require_number("p", p, 0.01, 2)
    return _reweighted(
        head, iterations, form, noise_scale, lambda gamma, q, z: (gamma**2 * q) ** (1 - p / 2)
    )


def _reweighted(
    head: Head, iterations: int, form: str, noise_scale: int | float, update: Update
) -> Solver:
    """With `form="auto"`, a batch takes the shared form where that is quick and accurate."""
    require_count("iterations", iterations)
    require_choice("form", form, ["auto", "literal"])
    require_number("noise_scale", noise_scale, 1e-3)
    norms = jnp.sqrt(column_power(head))
    fields = head.lead_field / norms

    def by_column(gamma: BySource) -> Float[Array, "columns"]:
        return jnp.repeat(gamma, head.n_orientations)

    def literal(gamma: BySource, data: Sensors) -> tuple[BySource, BySource]:
        root = _inverse_root((fields * by_column(gamma)) @ fields.T)
        whitened = root @ fields
        return _energy((root @ data).T @ whitened, head), _energy(whitened, head)

    def variances(statistics: Statistics, sensors: Float[Array, "*batch _ _"]) -> BySource:
        data = jnp.vectorize(condensed, signature="(c,t)->(c,k)")(sensors)
        data /= jnp.sqrt(sensors.shape[-1]) * noise_scale

        def step(_: Array, gamma: BySource) -> BySource:
            q, z = statistics(gamma, data)
            gamma = update(gamma, jnp.maximum(q, 0), jnp.maximum(z, 1e-30))
            return jnp.where(gamma > 1e-10 * gamma.max(-1, keepdims=True), gamma, 0)

        power = jnp.vectorize(signal_power, signature="(c,t)->()")(sensors / noise_scale)
        start = power[..., None] * jnp.full(head.n_sources, head.n_channels / head.n_sources)
        return jax.lax.fori_loop(0, iterations, step, start)

    def posterior_mean(gamma: BySource, sensors: Sensors) -> Estimate:
        root = _inverse_root((fields * by_column(gamma)) @ fields.T)
        return (by_column(gamma) / norms)[:, None] * ((root @ fields).T @ (root @ sensors))

    def solve(sensors: Sensors) -> Estimate:
        return posterior_mean(variances(literal, sensors), sensors)

    def solve_batch(batch: Float[Array, "batch channels times"]) -> Array:
        if len(batch) < FEWEST_SHARING:
            return jax.lax.map(solve, batch)
        gammas = jax.lax.cond(
            jax.vmap(signal_power)(batch).max() < LOUDEST_SHARED,
            lambda: variances(_shared(fields, head), batch),
            lambda: jax.lax.map(functools.partial(variances, literal), batch),
        )
        return jax.lax.map(lambda pair: posterior_mean(*pair), (gammas, batch))

    if form == "literal" or head.n_sources * head.n_channels**2 > 2 * MOST_PRODUCTS:
        return solve
    return Batched(solve, solve_batch)


def _shared(fields: Float[Array, "channels columns"], head: Head) -> Statistics:
    """Σ, q and z are all linear in each source's LᵢLᵢᵀ, which every recording shares.

    An iteration on a batch is then two large products with the upper triangles of those.
    """
    held, count = jax.lax.optimization_barrier, head.n_channels  # fixes layouts, stops folding
    rows, columns = np.triu_indices(count)
    place = np.zeros((count, count), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    fields = held(by_source(fields, head))
    products = (fields[rows] * fields[columns]).sum(-1)
    twice = np.where(rows == columns, 1, 2).astype(np.float32)  # for the lower triangle
    across, products = held(products.T), held(products * twice[:, None])

    def statistics(gammas: BySource, data: Array) -> tuple[BySource, BySource]:
        # A transposed left operand selects XLA's quicker CPU routine for these shapes.
        roots = jax.vmap(_inverse_root)((held(gammas.T).T @ across)[:, place])
        inverses = held(roots.mT) @ roots
        filtered = inverses @ data
        both = jnp.concatenate([filtered @ filtered.mT, inverses]).reshape(-1, count**2)
        q, z = jnp.split(held(both.T[rows * count + columns]).T @ products, 2)
        return q, z

    return statistics


def _inverse_root(signal: Float[Array, "channels channels"]) -> Float[Array, "channels channels"]:
    """R with RᵀR = (I + signal)⁻¹."""
    identity = jnp.eye(len(signal))
    # Above 60 dB the unit noise would vanish in float32's rounding.
    floor = jnp.maximum(1, 1e-6 * jnp.diagonal(signal).sum())
    factor = jnp.linalg.cholesky(signal + floor * identity, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


def _energy(matrix: Float[Array, "rows columns"], head: Head) -> BySource:
    by_column = jnp.ones(len(matrix)) @ matrix**2  # on a CPU, faster as a product than as a sum
    return by_column.reshape(head.n_sources, -1).sum(1)
