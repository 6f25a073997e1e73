"""A network with its loss and its weights: a method like any other."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax.errors import ModifyScopeVariableError
from flax.traverse_util import flatten_dict, unflatten_dict
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.losses import SUITED, FromFunction, Loss
from esi_jax.models import Network, calling
from esi_jax.models.base import Sensors, Variables, root_mean_square
from esi_jax.runs.older_formats import with_present_target
from esi_jax.simulate import Sample
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require
from esi_jax.support.estimates import scaled, sources_of, with_sources
from esi_jax.support.specs import instantiate_trusted, is_ours

RECURRENT_BATCH = 8


class Draws(NamedTuple):
    """The mean and the standard deviation of several predictions, and their mean intensity."""

    sources: Float[Array, "sources times"]
    spread: Float[Array, "sources times"]
    intensity: Float[Array, "sources *kinds"] | None = None


@dataclass(frozen=True)
class Estimator:
    """How a network is called, and the scaling and padding around it, in training and in use."""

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

    def seen(self, head: Head) -> Head:
        """Return the head as the network and its loss get it."""
        return head.with_free_dipoles() if self.network.searches_dipoles else head

    def initial_variables(self, key: PRNGKeyArray, head: Head, n_times: int) -> Variables:
        silence = self.padded(jnp.zeros((1, head.n_channels, n_times)))

        rngs = calling.stream_keys(key, ["default"]) | {
            "params": key
        }  # all others fall back on these

        def initialise(train: bool) -> Variables:
            prepared = self.network.prepare(self.seen(head))
            return dict(self.network.init(rngs, silence, prepared, train))

        variables = initialise(False)
        if is_ours(self.network):
            return variables
        # Some layers, such as an auxiliary output, exist in training alone.
        known, all_ = flatten_dict(variables), flatten_dict(initialise(True))
        return variables if set(all_) <= set(known) else unflatten_dict(all_ | known)

    def variable_shapes(self, head: Head, n_times: int) -> Variables:
        return jax.eval_shape(lambda h: self.initial_variables(jax.random.key(0), h, n_times), head)

    def apply(
        self,
        variables: Variables,
        key: PRNGKeyArray,
        *arguments: Any,
        is_noisy: bool = False,
        mutable: Any = False,
        **keywords: Any,
    ) -> Any:
        """Return Flax's `apply` of the network, with a key for each stream that it draws from.

        With `is_noisy`, as in training, it also gets those that it can do without, as for dropout.
        """

        def call(mutable: Any, rngs: calling.Streams) -> Any:
            return self.network.apply(variables, *arguments, rngs=rngs, mutable=mutable, **keywords)

        def with_streams(mutable: Any) -> Any:
            offered = calling.NOISE_STREAMS if is_noisy else ()
            names: tuple[str, ...] = offered[:1]
            if not is_ours(self.network):
                names = (*offered, *calling.streams_used(functools.partial(call, mutable), offered))
            return call(mutable, calling.stream_keys(key, names))

        if mutable is not False:
            return with_streams(mutable)
        try:
            return with_streams(False)
        except ModifyScopeVariableError:  # it writes at every call, and only training keeps that
            return with_streams(calling.state_names(variables))[0]

    def losses(
        self,
        variables: Variables,
        key: PRNGKeyArray,
        output: Any,
        sample: Sample,
        head: Head,
        train: bool,
        part: str = "__call__",
    ) -> Any:
        """Return the loss of each sample or, with `part="terms"`, its terms.

        A loss that has the parameters `apply` or `key` is given those.
        """
        own_key, network_key = jax.random.split(jax.random.fold_in(key, 1))
        apply = functools.partial(self.apply, variables, network_key, is_noisy=train)
        function = getattr(self.loss, part)
        if isinstance(self.loss, FromFunction) and part == "__call__":
            function = self.loss.function
        parameters = list(inspect.signature(function).parameters.values())[3:]
        wanted = [p.name for p in parameters if p.default is p.empty or p.default is None]
        extras = {k: x for k, x in (("apply", apply), ("key", own_key)) if k in wanted}
        return exact(function)(output, sample, head, **extras)

    def estimate(self, output: Any, sensors: Sensors, head: Head) -> Any:
        """Return the network's output with its sources as the loss restores them."""
        restored = exact(self.loss.sources)(output, sensors, head)
        return restored if hasattr(restored, "sources") else with_sources(output, restored)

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
        head: Head,
        key: PRNGKeyArray | None = None,
        top_snr_db: float | None = None,
        prepared: Any = None,
        dropout: bool = False,
    ) -> Any:
        """Return the whole output for sensors with unit noise. `prepared` is that of `head`."""
        scale = self.scale(sensors, top_snr_db)
        prepared = self.network.prepare(head) if prepared is None else prepared
        inputs = (self.padded(sensors / scale), prepared, False)
        with calling.dropout_on() if dropout else contextlib.nullcontext():
            key = jax.random.key(0) if key is None else key
            output = self.apply(variables, key, *inputs, is_noisy=dropout)
        estimate = self.estimate(output, sensors / scale, head)
        return estimate if self.network.any_head else scaled(estimate, scale)

    def solver(
        self,
        variables: Variables,
        head: Head,
        dropout_draws: int = 0,
        seed: int = 0,
        top_snr_db: float | None = None,
        draws: int = 0,
    ) -> Partial:
        """Return `sensors -> output` for one recording.

        With `dropout_draws` or `draws` it gives the mean and the spread of so many predictions,
        made with dropout on or by the network's own sampling.
        """
        require(not (draws and dropout_draws), "give one of draws and dropout_draws")
        solve = _solver(self, draws or dropout_draws, bool(dropout_draws), seed, top_snr_db)
        if draws or dropout_draws:
            self._require_random(variables, head, bool(dropout_draws))
        return Partial(solve, variables, head, _prepare(self.network, head))

    def _require_random(self, variables: Variables, head: Head, dropout: bool) -> None:
        def call(rngs: calling.Streams) -> Any:
            inputs = (
                self.padded(jnp.ones((1, head.n_channels, n_times))),
                self.network.prepare(head),
            )
            mutable = calling.state_names(variables)
            with calling.dropout_on() if dropout else contextlib.nullcontext():
                return self.network.apply(variables, *inputs, False, rngs=rngs, mutable=mutable)

        n_times = 8
        try:
            is_random = calling.streams_used(call, calling.NOISE_STREAMS if dropout else ())
        except Exception:  # it needs another length; a spread of zero is warned of later
            return
        name = type(self.network).__name__
        require(
            is_random,
            f"dropout_draws needs a network with dropout, and {name} has none when train is "
            "false; use self.drop, or nn.Dropout with deterministic=not train"
            if dropout
            else f"draws needs a network that samples with self.make_rng, and {name} does not",
        )


@functools.partial(jax.jit, static_argnums=0)
def _prepare(network: Network, head: Head) -> Any:
    return network.prepare(head)


@functools.cache  # the same function each time, so that JAX reuses its compiled code
def _solver(
    estimator: Estimator, draws: int, dropout: bool, seed: int, top_snr_db: float | None
) -> Callable[..., Any]:
    def solve(
        variables: Variables, head: Head, prepared: Any, sensors: Float[Array, "channels times"]
    ) -> Any:
        def predict(key: PRNGKeyArray) -> Any:
            arguments = (variables, sensors[None], head, key, top_snr_db, prepared, dropout)
            return jax.tree.map(lambda x: x[0] if jnp.ndim(x) else x, estimator.predict(*arguments))

        if not draws:
            return predict(jax.random.key(seed))
        each = jax.lax.map(predict, jax.random.split(jax.random.key(seed), draws))
        sources, spread = sources_of(each), getattr(each, "spread", None)
        variance = sources.var(0) + (0 if spread is None else (spread**2).mean(0))
        intensity = getattr(each, "intensity", None)
        return Draws(
            sources.mean(0), variance**0.5, None if intensity is None else intensity.mean(0)
        )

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
