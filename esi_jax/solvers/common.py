"""What the solvers share.

A solver is built once for a head, `build(head, **options)`, and applied to each recording as
`sensors -> sources`. Sensors are whitened: their noise has unit variance.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ParamSpec

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.support.compiling import exact

P = ParamSpec("P")
Sensors = Float[Array, "channels times"]
Estimate = Float[Array, "columns times"]
Solver = Callable[[Sensors], Estimate]
CURRENT = "A·m"
_IDENTITY = ("__name__", "__qualname__", "__module__", "__doc__")


@dataclass(frozen=True)
class Batched:
    """A solver with its own way through a batch, quicker than one recording at a time."""

    solve: Solver
    solve_batch: Callable[[Float[Array, "batch channels times"]], Array]

    def __call__(self, sensors: Sensors) -> Estimate:
        return self.solve(sensors)


@dataclass(frozen=True, eq=False)
class SolverBuilder:
    """`(head, **options) -> solver`, with all that the rest of the package asks of a solver.

    Attributes:
        citation: How a methods paragraph names it.
        unit: Of its estimate: `CURRENT`, or the name of a statistic.
        recording_options: Its defaults on a recording, where they differ from a simulation's.
        is_linear: It is one matrix for all data, unless one of those options is set to `None`.
        gives_posterior: It returns a `Posterior`.
        head_error_options: Those of `dipoles` and `field_error` that it takes.
        picks_orientation: On a recording it finds each source's own, where the head allows that.
        spatial_filters: Built like the solver, and giving its columns × channels for a recording.
        residual: For a statistic, `(lead field, sensors, **options)` to what its fit leaves.
    """

    build: Callable[..., Any]
    citation: str
    unit: str = CURRENT
    recording_options: Mapping[str, Any] = field(default_factory=dict)
    is_linear: bool = False
    gives_posterior: bool = False
    head_error_options: tuple[str, ...] = ()
    spatial_filters: Callable[..., Any] | None = None
    residual: Callable[..., Any] | None = None
    picks_orientation: bool = False

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.build, name) for name in _IDENTITY})
        vars(self).update(__wrapped__=self.build)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return with_exact_products(self.build)(*arguments, **options)

    def __reduce__(self) -> str:
        return self.build.__qualname__  # pickled by name, as a function is


def solver(citation: str, **facts: Any) -> Callable[[Callable[..., Any]], SolverBuilder]:
    """Declare a solver, with those attributes of `SolverBuilder` that apply to it."""
    return lambda build: SolverBuilder(build, citation, **facts)


def with_exact_products(build: Callable[P, Solver]) -> Callable[P, Solver]:
    """Built and applied with `exact` products, however it is called."""

    @functools.wraps(build)
    def built(*arguments: P.args, **options: P.kwargs) -> Solver:
        solve = exact(build)(*arguments, **options)
        if isinstance(solve, Batched):
            return Batched(exact(solve.solve), exact(solve.solve_batch))
        # A pytree keeps its arrays out of the compiled program, so its function is exact itself.
        return solve if isinstance(solve, Partial) else exact(solve)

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
