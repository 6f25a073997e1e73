"""Sparse solvers: each learns a variance γ for every source, and returns Γ Lᵀ (I + L Γ Lᵀ)⁻¹ X.

They iterate on unit-norm fields, which removes the bias against deep sources.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.errors import require_count, require_number
from esi_jax.head import Head
from esi_jax.solvers.common import (
    Estimate,
    Sensors,
    Solver,
    column_power,
    condensed,
    pooled,
    signal_power,
)

Columns = Float[Array, "columns"]
# (γ, q, z) -> γ, with Σ = I + L Γ Lᵀ, q the mean of (Lᵢᵀ Σ⁻¹ x)² over time and z = Lᵢᵀ Σ⁻¹ Lᵢ.
Update = Callable[[Columns, Columns, Columns], Columns]


def champagne(head: Head, iterations: int = 100) -> Solver:
    """γ ← γ √(q/z): the convex-bound descent of log|Σ| + mean xᵀΣ⁻¹x (Wipf et al. 2010)."""
    return _reweighted(head, iterations, lambda gamma, q, z: gamma * jnp.sqrt(q / z))


def sbl(head: Head, iterations: int = 100) -> Solver:
    """γ ← γ q/z: MacKay's fixed point for the same objective (Wipf and Nagarajan 2009)."""
    return _reweighted(head, iterations, lambda gamma, q, z: gamma * q / z)


def focuss(head: Head, iterations: int = 30, p: int | float = 0.8) -> Solver:
    """Regularised M-FOCUSS (Gorodnitsky et al. 1995): γ ← ρ^(2−p), with ρ a source's RMS.

    It lowers mean ‖x − Ls‖² + (2/p) Σ ρᵖ, in units of the noise.
    """
    require_number("p", p, 0.01, 2)
    return _reweighted(head, iterations, lambda gamma, q, z: (gamma**2 * q) ** (1 - p / 2))


def _column_energy(matrix: Float[Array, "rows columns"]) -> Columns:
    return jnp.ones(len(matrix)) @ matrix**2  # on a CPU, faster as a product than as a sum


def _reweighted(head: Head, iterations: int, update: Update) -> Solver:
    require_count("iterations", iterations)
    norms = jnp.sqrt(column_power(head))
    fields, identity = head.lead_field / norms, jnp.eye(head.n_channels)

    def inverse_root(gamma: Columns) -> Float[Array, "channels channels"]:
        covariance = (fields * gamma) @ fields.T
        # Above 60 dB the unit noise would vanish in float32's rounding.
        floor = jnp.maximum(1, 1e-6 * jnp.trace(covariance))
        factor = jnp.linalg.cholesky(covariance + floor * identity)
        return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)

    def solve(sensors: Sensors) -> Estimate:
        data = condensed(sensors) / jnp.sqrt(sensors.shape[1])

        def step(_: Array, gamma: Columns) -> Columns:
            root = inverse_root(gamma)
            whitened = root @ fields
            q = pooled(_column_energy((root @ data).T @ whitened), head)
            z = pooled(_column_energy(whitened), head)
            gamma = update(gamma, q, jnp.maximum(z, 1e-30))
            return jnp.where(gamma > 1e-10 * gamma.max(), gamma, 0)

        start = jnp.full(len(norms), signal_power(sensors) * head.n_channels / head.n_sources)
        gamma = jax.lax.fori_loop(0, iterations, step, start)
        root = inverse_root(gamma)
        return (gamma / norms)[:, None] * ((root @ fields).T @ (root @ sensors))

    return solve
