"""What the solvers share.

A solver is built once for a head, `build(head, **options)`, and applied to each recording as
`sensors -> sources`. Sensors are whitened: their noise has unit variance.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ParamSpec

import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.compiling import exact
from esi_jax.head import Head

P = ParamSpec("P")
Sensors = Float[Array, "channels times"]
Estimate = Float[Array, "columns times"]
Solver = Callable[[Sensors], Estimate]


@dataclass(frozen=True)
class Batched:
    """A solver with its own way through a batch, quicker than one recording at a time."""

    solve: Solver
    solve_batch: Callable[[Float[Array, "batch channels times"]], Array]

    def __call__(self, sensors: Sensors) -> Estimate:
        return self.solve(sensors)


def exact_solver(build: Callable[P, Solver]) -> Callable[P, Solver]:
    """Built and applied with `exact` products, however it is called."""

    @functools.wraps(build)
    def built(*arguments: P.args, **options: P.kwargs) -> Solver:
        solver = exact(build)(*arguments, **options)
        if isinstance(solver, Batched):
            return Batched(exact(solver.solve), exact(solver.solve_batch))
        return exact(solver)

    return built


def signal_power(sensors: Sensors) -> Float[Array, ""]:
    """The mean power beyond the noise's, which is the SNR as a ratio; at least −20 dB."""
    return jnp.maximum((sensors**2).mean() - 1, 0.01)


def regularisation(sensors: Sensors, snr: int | float | None) -> Float[Array, ""]:
    """MNE's λ² = 1/SNR², from an amplitude `snr` or else from the data."""
    return 1 / signal_power(sensors) if snr is None else jnp.asarray(1 / snr**2)


def pooled(values: Float[Array, "columns"], head: Head) -> Float[Array, "columns"]:
    """For each column, the sum over the orientations of its source."""
    return jnp.repeat(values.reshape(head.n_sources, -1).sum(1), head.n_orientations)


def column_power(head: Head) -> Float[Array, "columns"]:
    """Each source's squared field norm, kept above zero for sources that no sensor sees."""
    power = pooled((head.lead_field**2).sum(0), head)
    return jnp.maximum(power, 1e-8 * power.mean())


def condensed(sensors: Sensors) -> Float[Array, "channels components"]:
    """A matrix with the same YYᵀ and no more columns than rows, to iterate on cheaply."""
    if sensors.shape[1] <= len(sensors):
        return sensors
    return jnp.linalg.qr(sensors.T, mode="r").T


def laplacian(values: Float[Array, "sources k"], head: Head) -> Float[Array, "sources k"]:
    """The graph Laplacian: the sum over neighbours of (own value − neighbour's)."""
    # A sum over a list fuses into one loop, which is many times faster than a reduction on a CPU.
    return head.neighbours.shape[1] * values - sum(values[column] for column in head.neighbours.T)


def blocks_power(
    blocks: Float[Array, "sources o o"], exponent: float
) -> Float[Array, "sources o o"]:
    """A power of each source's symmetric block, ignoring the directions that no sensor sees."""
    if blocks.shape[1] == 1:
        return jnp.where(blocks > 0, blocks**exponent, 0)
    values, vectors = jnp.linalg.eigh(blocks)
    powers = jnp.where(values > 1e-5 * values[:, -1:], values**exponent, 0)
    return jnp.einsum("sab,sb,scb->sac", vectors, powers, vectors)


def by_source(matrix: Float[Array, "rows columns"], head: Head) -> Float[Array, "rows sources o"]:
    return matrix.reshape(len(matrix), head.n_sources, -1)
