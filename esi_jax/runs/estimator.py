"""A network with its loss and its weights: a method like any other."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.losses import SUITED, FromFunction, Loss
from esi_jax.models import Network
from esi_jax.models.base import Sensors, Variables, root_mean_square
from esi_jax.runs.older_formats import with_present_target
from esi_jax.simulate import draw_batch
from esi_jax.support.errors import require
from esi_jax.support.specs import instantiate_trusted, is_ours

RECURRENT_BATCH = 8


class DropoutDraws(NamedTuple):
    """The mean and the standard deviation of predictions made with dropout on."""

    sources: Float[Array, "sources times"]
    spread: Float[Array, "sources times"]


@dataclass(frozen=True)
class Estimator:
    """The scaling and padding around a network, shared by training and prediction."""

    network: Network
    loss: Loss

    def __post_init__(self) -> None:
        require(
            isinstance(self.loss, FromFunction) or self.network.output == self.loss.expects,
            f"{type(self.network).__name__} returns {self.network.output}, but the loss "
            f"{type(self.loss).__name__} needs {self.loss.expects}; "
            f"use loss={SUITED[self.network.output]}",
        )

    @property
    def is_ours(self) -> bool:
        """Whether it runs none of a user's code."""
        return is_ours(self.network) and is_ours(self.loss)

    def initial_variables(self, key: PRNGKeyArray, head: Head, n_times: int) -> Variables:
        silence = jnp.zeros((1, head.n_channels, n_times))
        return dict(self.network.init(key, self.padded(silence), head, False))

    def variable_shapes(self, head: Head, n_times: int) -> Variables:
        return jax.eval_shape(lambda h: self.initial_variables(jax.random.key(0), h, n_times), head)

    def check(self, head: Head, simulator: Any) -> None:
        """Refuse a user's network or loss whose result has the wrong shape, without compiling."""
        if self.is_ours:
            return

        def trace(variables: Variables, head: Head) -> None:
            sample = draw_batch(simulator, jax.random.key(0), jnp.arange(3), head)
            output = self.network.apply(variables, self.padded(sample.sensors), head, False)
            got = getattr(output, "shape", type(output).__name__)
            require(
                self.network.output != "sources" or got == sample.sources.shape,
                f"{type(self.network).__name__} must return batch × sources × times, here "
                f"{sample.sources.shape}, not {got}",
            )
            got = jnp.shape(self.loss(output, sample, head))
            require(got in ((), (3,)), f"the loss must give one value a sample, not {got} for 3")

        variables = self.variable_shapes(head, simulator.n_times)
        require("params" in variables, f"{type(self.network).__name__} has no weights to train")
        jax.eval_shape(trace, variables, head)

    def scale(self, sensors: Sensors, top_snr_db: float | None = None) -> Float[Array, "batch 1 1"]:
        """What whitened sensors are divided by on their way into the network: their RMS.

        That would make the signal in cleaner data larger than any that the network has seen, and
        it fails on those. So they are divided by the RMS that they would have at `top_snr_db`.
        """
        if self.network.any_head:
            return jnp.ones((len(sensors), 1, 1))
        size = root_mean_square(sensors)
        if top_snr_db is None:
            return size
        signal_share = 1 - 1 / jnp.maximum(size, 1) ** 2
        return size * jnp.sqrt(jnp.maximum(signal_share * (1 + 10 ** (-top_snr_db / 10)), 1))

    def padded(self, sensors: Sensors) -> Float[Array, "batch channels longer"]:
        return jnp.pad(sensors, ((0, 0), (0, 0), (self.network.context(),) * 2), mode="reflect")

    def predict(
        self,
        variables: Variables,
        sensors: Sensors,
        head: Any,
        key: PRNGKeyArray | None = None,
        top_snr_db: float | None = None,
    ) -> Any:
        """Sources or a posterior, from sensors with unit noise. A `key` turns dropout on."""
        scale, rngs = self.scale(sensors, top_snr_db), {} if key is None else {"dropout": key}
        output = self.network.apply(variables, self.padded(sensors / scale), head, False, rngs=rngs)
        estimate = self.loss.sources(output, sensors / scale, head)
        return estimate if self.network.any_head else estimate * scale

    def solver(
        self,
        variables: Variables,
        head: Head,
        dropout_draws: int = 0,
        seed: int = 0,
        top_snr_db: float | None = None,
    ) -> Partial:
        """`sensors -> sources` for one recording; with `dropout_draws`, Monte Carlo dropout."""
        require(
            not dropout_draws or getattr(self.network, "dropout", 0),
            f"dropout_draws needs a network with dropout, and {type(self.network).__name__} has "
            "none",
        )

        solve = _solver(self, dropout_draws, seed, top_snr_db)
        return Partial(solve, variables, _prepare(self.network, head))


@functools.partial(jax.jit, static_argnums=0)
def _prepare(network: Network, head: Head) -> Any:
    return network.prepare(head)


@functools.cache  # the same function each time, so that JAX reuses its compiled code
def _solver(
    estimator: Estimator, dropout_draws: int, seed: int, top_snr_db: float | None
) -> Callable[..., Any]:
    def solve(variables: Variables, head: Any, sensors: Float[Array, "channels times"]) -> Any:
        def predict(key: PRNGKeyArray | None) -> Any:
            batch = estimator.predict(variables, sensors[None], head, key, top_snr_db)
            return jax.tree.map(lambda x: x[0], batch)

        if not dropout_draws:
            return predict(None)
        draws = jax.lax.map(predict, jax.random.split(jax.random.key(seed), dropout_draws))
        return DropoutDraws(draws.mean(0), draws.std(0))

    if estimator.network.is_recurrent:  # each step reads all weights, for one sample or for several
        solve.batch_size = RECURRENT_BATCH  # type: ignore[attr-defined]
    return solve


def estimator_from(
    config: Mapping[str, Any], network: Network | None = None, loss: Loss | None = None
) -> Estimator:
    """From a saved config, which is not trusted to name code. Given objects take its place."""
    network = network or instantiate_trusted(config.get("model"), Network)
    if loss is None:
        saved = with_present_target(config.get("loss") or {})
        is_function = saved.get("_target_") == "esi_jax.losses.FromFunction"
        loss = (
            FromFunction(None, network.output) if is_function else instantiate_trusted(saved, Loss)
        )
    return Estimator(network, loss)
