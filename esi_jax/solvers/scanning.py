"""Solvers that try one source at a time."""

import jax.numpy as jnp

from esi_jax.errors import require_number
from esi_jax.head import Head
from esi_jax.solvers.common import Estimate, Sensors, Solver, blocks_power, by_source


def lcmv(head: Head, reg: int | float = 0.05) -> Solver:
    """The unit-noise-gain beamformer, W = (Lᵀ C⁻² L)^(−1/2) Lᵀ C⁻¹ (Van Veen et al. 1997).

    C is the recording's own XXᵀ/T plus `reg` times its mean eigenvalue. With fewer samples than
    channels C is singular, and the noise's own covariance is added as well.
    """
    require_number("reg", reg, 1e-6)

    def solve(sensors: Sensors) -> Estimate:
        n_channels, n_times = sensors.shape
        covariance = sensors @ sensors.T / n_times
        loading = reg * jnp.diag(covariance).mean() + (n_times < n_channels) + 1e-12
        filters = jnp.linalg.solve(covariance + loading * jnp.eye(n_channels), head.lead_field)
        filters = by_source(filters, head)
        gain = blocks_power(jnp.einsum("csa,csb->sab", filters, filters), -0.5)
        return jnp.einsum("sab,csb->sac", gain, filters).reshape(-1, n_channels) @ sensors

    return solve


def dipole_scan(head: Head) -> Solver:
    """The single dipole that leaves the least residual variance (Scherg 1990), in A·m."""
    fields = by_source(head.lead_field, head)
    root = blocks_power(jnp.einsum("csa,csb->sab", fields, fields), -0.5)
    bases = jnp.einsum("sab,csb->sac", root, fields)

    def solve(sensors: Sensors) -> Estimate:
        fits = bases @ sensors
        best = (fits**2).sum((1, 2)).argmax()
        moments = jnp.zeros_like(fits).at[best].set(root[best] @ fits[best])
        return moments.reshape(-1, sensors.shape[1])

    return solve
