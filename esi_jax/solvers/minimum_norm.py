"""The minimum-norm family: Ŝ = R Lᵀ (L R Lᵀ + λ² I)⁻¹ X, for several source covariances R.

As in MNE-Python, R is scaled so that L R Lᵀ has a mean eigenvalue of 1 and λ² = 1/`snr`². With
`snr=None` it is measured from each recording, against the known noise level.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.solvers.common import (
    Estimate,
    Sensors,
    Solver,
    blocks_power,
    by_source,
    column_power,
    laplacian,
    pooled,
    regularisation,
    solver,
)
from esi_jax.support.errors import require_count, require_number

# On a recording the SNR is MNE's default, and not measured.
_linear_solver = functools.partial(solver, is_linear=True, recording_options={"snr": 3.0})


def _minimum_norm_residual(
    fields: Float[np.ndarray, "channels columns"],
    sensors: Float[np.ndarray, "channels times"],
    snr: int | float | None,
) -> Float[np.ndarray, "channels times"]:
    """dSPM and sLORETA rescale a minimum-norm estimate, and as in MNE they have its residual."""
    gram = fields @ fields.T
    ridge = float(regularisation(jnp.asarray(sensors), None)) if snr is None else snr**-2
    return ridge * np.linalg.solve(gram / np.diag(gram).mean() + ridge * np.eye(len(gram)), sensors)


@_linear_solver("the minimum-norm estimate (Hämäläinen and Ilmoniemi, 1994)")
def mne(head: Head, snr: int | float | None = None) -> Solver:
    """R = I (Hämäläinen and Ilmoniemi 1994)."""
    return _linear(head, head.lead_field.T, snr)


@_linear_solver("a depth-weighted minimum-norm estimate")
def wmne(head: Head, snr: int | float | None = None, depth: int | float = 0.8) -> Solver:
    """Rᵢᵢ = ‖Lᵢ‖^(−2·depth), which lifts deep sources by at most a factor of 10 in amplitude."""
    return _linear(head, _depth_weights(head, depth)[:, None] * head.lead_field.T, snr)


def _depth_weights(head: Head, depth: int | float) -> Float[Array, "columns"]:
    require_number("depth", depth)
    power = column_power(head)
    return jnp.maximum(power, power.max() / 100) ** -depth


@_linear_solver("dSPM (Dale et al., 2000)", unit="dSPM", residual=_minimum_norm_residual)
def dspm(head: Head, snr: int | float | None = None) -> Solver:
    """`mne` divided by the noise it passes to each source (Dale et al. 2000)."""
    return _linear(head, head.lead_field.T, snr, "noise")


@_linear_solver("sLORETA (Pascual-Marqui, 2002)", unit="sLORETA", residual=_minimum_norm_residual)
def sloreta(head: Head, snr: int | float | None = None) -> Solver:
    """`mne` divided by the square root of its resolution (Pascual-Marqui 2002)."""
    return _linear(head, head.lead_field.T, snr, "resolution")


@_linear_solver("LORETA (Pascual-Marqui et al., 1994)")
def loreta(
    head: Head,
    snr: int | float | None = None,
    ridge: int | float | None = None,
    depth: int | float = 0.5,
) -> Solver:
    """R = W B⁻² W, with B the graph Laplacian and W² `wmne`'s weights (Pascual-Marqui 1994).

    The Laplacian of a closed surface is singular, so B has `ridge` added to its diagonal. By
    default that is (mean edge / 4 mm)², which smooths over about 14 mm on any mesh. The original's
    `depth` of 1 puts the peak on the sources that the sensors see least.
    """
    if ridge is not None:
        require_number("ridge", ridge, 1e-3)
    edges = jnp.linalg.norm(head.positions[head.neighbours] - head.positions[:, None], axis=-1)
    by_mesh = (edges.sum() / jnp.maximum((edges > 0).sum(), 1) / 4) ** 2 + 1e-3
    diagonal = by_mesh if ridge is None else ridge
    norms = _depth_weights(head, depth)[:, None] ** -0.5

    def smooth(values: Float[Array, "sources k"]) -> Float[Array, "sources k"]:
        return jax.scipy.sparse.linalg.cg(
            lambda x: laplacian(x, head) + diagonal * x, values, tol=1e-6, maxiter=500
        )[0]

    fields = (head.lead_field.T / norms).reshape(head.n_sources, -1)
    return _linear(head, smooth(smooth(fields)).reshape(-1, head.n_channels) / norms, snr)


@_linear_solver("eLORETA (Pascual-Marqui, 2007)")
def eloreta(head: Head, snr: int | float | None = None, iterations: int = 20) -> Solver:
    """The fixed point Rᵢ = (Lᵢᵀ (L R Lᵀ + λ² I)⁻¹ Lᵢ)^(−1/2) (Pascual-Marqui 2007).

    As in MNE, loose orientations weigh Rᵢ in every iteration, which would otherwise undo them.
    """
    require_count("iterations", iterations)
    _check_snr(snr)
    fields, factors = by_source(head.lead_field, head), _looseness(head).reshape(head.n_sources, -1)
    loose = factors[..., None] * factors[:, None]
    plain = head.replace(lead_field=head.lead_field / factors.ravel())  # type: ignore[attr-defined]

    def weigh(
        prior: Float[Array, "sources o o"], fields: Array
    ) -> Float[Array, "columns channels"]:
        return (prior * fields[:, :, None]).sum(-1).reshape(head.n_channels, -1).T

    def solve(sensors: Sensors) -> Estimate:
        ridge = regularisation(sensors, snr)

        def update(_: Array, prior: Float[Array, "sources o o"]) -> Array:
            _, power, patterns = _decompose(head, weigh(prior, fields))
            whitened = by_source((patterns / jnp.sqrt(power + ridge)).T @ head.lead_field, head)
            return loose * blocks_power((whitened[..., None] * whitened[:, :, None]).sum(0), -0.5)

        prior = jax.lax.fori_loop(0, iterations, update, loose * jnp.eye(head.n_orientations))
        currents = _linear(plain, weigh(prior, fields / factors), snr)(sensors)
        return currents / factors.reshape(-1, 1)

    return solve


def _looseness(head: Head) -> Float[Array, "columns"]:
    return jnp.ones(head.lead_field.shape[1]) if head.looseness is None else head.looseness


def _check_snr(snr: int | float | None) -> None:
    if snr is not None:
        require_number("snr", snr, 1e-3)


def _decompose(
    head: Head, weighted: Float[Array, "columns channels"]
) -> tuple[Float[Array, ""], Float[Array, "channels"], Float[Array, "channels channels"]]:
    """The factor that scales R, then the eigenvalues and eigenvectors of the scaled L R Lᵀ."""
    gram = head.lead_field @ weighted
    scale = head.n_channels / jnp.trace(gram)
    power, patterns = jnp.linalg.eigh(scale * gram)
    return scale, jnp.maximum(power, 0), patterns


def _linear(
    head: Head,
    weighted: Float[Array, "columns channels"],
    snr: int | float | None,
    normalise: str | None = None,
) -> Solver:
    """The solver for R Lᵀ = `weighted`. One decomposition serves every λ."""
    _check_snr(snr)
    scale, power, patterns = _decompose(head, weighted)
    maps = scale * weighted @ patterns

    def solve(sensors: Sensors) -> Estimate:
        ridge = regularisation(sensors, snr)
        gains = 1 / (power + ridge)
        estimate = maps @ (gains[:, None] * (patterns.T @ sensors))
        if normalise is None:
            return estimate
        variance = maps**2 @ (gains**2 if normalise == "noise" else gains / ridge)
        factors = _looseness(head)  # a statistic is of the currents, and not of the columns
        deviations = jnp.sqrt(jnp.maximum(pooled(factors**2 * variance, head), 1e-30))
        return estimate * (factors / deviations)[:, None]

    return solve
