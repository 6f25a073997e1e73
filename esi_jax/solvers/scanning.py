"""Solvers that try one source at a time."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.solvers.common import (
    Estimate,
    Sensors,
    Solver,
    blocks_power,
    by_source,
    solver,
    with_exact_products,
)
from esi_jax.support.errors import require_number


@with_exact_products
def lcmv_filters(
    head: Head, reg: int | float | None = None
) -> Callable[[Sensors], Float[Array, "columns channels"]]:
    """`lcmv`'s W for a recording."""
    if reg is not None:
        require_number("reg", reg, 1e-6)
    fields = by_source(head.lead_field, head)
    gram = jnp.einsum("csa,csb->sab", fields, fields)
    # Leave out the directions that no sensor sees, such as radial ones in MEG.
    fields = jnp.einsum("csa,sab->csb", fields, blocks_power(gram, 0.0)).reshape(len(fields), -1)

    def design(sensors: Sensors) -> Float[Array, "columns channels"]:
        n_channels, n_times = sensors.shape
        covariance = sensors @ sensors.T / n_times
        loading = (reg or 0.05) * jnp.diag(covariance).mean() + 1e-12
        loading += max(2 * n_channels / n_times - 1, 0) if reg is None else 0
        filters = jnp.linalg.solve(covariance + loading * jnp.eye(n_channels), fields)
        # By SVD, since squaring the filters would lose a strong source's direction in float32.
        left, sizes, right = jnp.linalg.svd(
            by_source(filters, head).transpose(1, 2, 0), full_matrices=False
        )
        weights = (left * (sizes > 1e-6 * sizes[:, :1])[:, None]) @ right
        return weights.reshape(-1, n_channels)

    return design


@solver("an LCMV beamformer (Van Veen et al., 1997)", unit="pseudo-z", spatial_filters=lcmv_filters)
def lcmv(head: Head, reg: int | float | None = None) -> Solver:
    """The unit-noise-gain beamformer, W = (Lᵀ C⁻² L)^(−1/2) Lᵀ C⁻¹ (Van Veen et al. 1997).

    C is the recording's own XXᵀ/T plus `reg` times its mean eigenvalue, as in MNE, whose 0.05 is
    the default. With under two samples a channel such a filter cancels the very source it looks
    for. Only then, and unless `reg` is given, 2 × channels/samples − 1 times the noise's
    covariance is added too.
    """
    filters = lcmv_filters(head, reg)
    return lambda sensors: filters(sensors) @ sensors


@solver("a single-dipole scan (Scherg, 1990)")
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
