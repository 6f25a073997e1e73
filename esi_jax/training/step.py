"""The training step: simulate a batch, differentiate the loss, update. All of it is pure JAX."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.models.base import Variables
from esi_jax.models.calling import carried_state, cast_reals, state_names
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import Stream
from esi_jax.support.errors import require
from esi_jax.training.any_optimizer import stated_rate, storable, weights_to_use
from esi_jax.training.batches import Batch, Batches, Task
from esi_jax.training.inheriting import with_inherited
from esi_jax.training.settings import Settings

AVERAGED = ("params", "batch_stats")


class TrainState(NamedTuple):
    """With `train.ema`, `optimizer` is a pair, whose second is the running average."""

    step: Int[Array, ""]
    variables: Variables
    optimizer: optax.OptState


class Measures(NamedTuple):
    """A step's loss, the global norms of its gradient and update, and its rate or else NaN."""

    loss: Float[Array, "*steps"]
    gradient_norm: Float[Array, "*steps"]
    update_norm: Float[Array, "*steps"]
    learning_rate: Float[Array, "*steps"]


class Hyperparameters(NamedTuple):
    """What sweeps vary most. As arguments of the step, they let all jobs share one program."""

    seed: Any
    rate: Any
    loss: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Trainer:
    """Pure functions of a `TrainState`. Every random draw follows from the seed and the step.

    Attributes:
        mesh: Its devices share each batch. XLA splits the rest, so statistics are global.
        rate: Multiplies the optimiser's updates.
        schedule: The optimiser's own rate at a step, for the log, if it is known.
    """

    estimator: Estimator
    optimizer: optax.GradientTransformation
    settings: Settings
    seed: int
    mesh: Mesh | None = None
    rate: float = 1.0
    schedule: optax.Schedule | None = None

    def __post_init__(self) -> None:
        network = self.estimator.network
        require(
            self.settings.precision == "float32" or not network.inverts_covariances,
            f"{type(network).__name__} inverts covariances, which bfloat16 is too coarse for; use "
            "train.precision=float32",
        )

    def initial_state(
        self, head: Head, n_times: int, inherited: Variables | None = None
    ) -> TrainState:
        """Return the state before the first step, with any `inherited` weights in their places."""
        variables = self.estimator.initial_variables(Stream.WEIGHTS.key(self.seed), head, n_times)
        variables = with_inherited(variables, inherited or {})  # some optimisers copy the weights
        optimizer = self._optimizer.init(variables["params"])
        if self.settings.ema:
            optimizer = (optimizer, optax.ema(self.settings.ema).init(_averaged(variables)))
        return TrainState(jnp.zeros((), int), variables, optimizer)

    def step(self, simulator: Any, state: TrainState, head: Head) -> tuple[TrainState, Measures]:
        """Return the state after one update on a new batch."""
        return self.learn(state, self.batch(simulator, state.step, head))

    def batch(self, simulator: Any, step: Int[Array, ""], head: Head) -> Batch:
        """Return the simulations that this step learns from."""
        return self.batches.draw(Task(head, simulator), Stream.TRAIN, step, self._keys(step)[0])

    def objective(
        self, params: Any, state: TrainState, batch: Batch
    ) -> tuple[Float[Array, ""], Variables]:
        """Return the loss of these weights, and the network's other variables after the batch.

        The network computes in `train.precision`; weights, physics and loss stay float32.
        """
        estimator, precision = self.estimator, self.settings.precision
        key = self._keys(state.step)[1]
        variables = state.variables | {"params": cast_reals(params, precision)}
        inputs = (cast_reals(batch.sensors, precision), estimator.network.prepare(batch.head), True)
        output, updated = estimator.apply(
            variables, key, *inputs, is_noisy=True, mutable=state_names(variables)
        )
        output = cast_reals(output, "float32")
        losses = estimator.losses(variables, key, output, batch.sample, batch.head, True)
        return losses.mean() + estimator.loss.penalty(params), carried_state(variables, updated)

    def learn(self, state: TrainState, batch: Batch) -> tuple[TrainState, Measures]:
        """Return the state after one update on this batch, and that update's measures."""

        def differentiate(params: Any) -> tuple[tuple[Float[Array, ""], Variables], Any]:
            value, gradient = jax.value_and_grad(self.objective, has_aux=True)(params, state, batch)
            return value, optax.tree.conj(gradient)  # the way up, for complex weights

        params, ema = state.variables["params"], self.settings.ema
        (loss, others), gradient = differentiate(params)

        # Line searches, sharpness-aware steps and some schedules ask for more than the gradient.
        extras = {"value": loss, "grad": gradient, "grad_fn": lambda p, _: differentiate(p)[1]}
        extras["value_fn"] = lambda p: self.objective(p, state, batch)[0]
        optimizer, average = state.optimizer if ema else (state.optimizer, None)  # type: ignore[misc]
        updates, optimizer = self._optimizer.update(gradient, optimizer, params, **extras)
        updates = optax.tree.scale(self.rate, updates)
        variables = state.variables | others | {"params": optax.apply_updates(params, updates)}
        if ema:
            average = optax.ema(ema).update(_averaged(_chosen(variables, optimizer)), average)[1]

        rate = self.rate * (self.schedule(state.step) if self.schedule else stated_rate(optimizer))
        measures = Measures(loss, optax.tree.norm(gradient), optax.tree.norm(updates), rate)
        carried = (optimizer, average) if ema else optimizer
        return TrainState(state.step + 1, variables, carried), measures

    def variables_to_use(self, state: TrainState) -> Variables:
        """Return those to validate and keep: the optimiser's choice, or its average with `ema`."""
        if not self.settings.ema:
            return _chosen(state.variables, state.optimizer)
        average = state.optimizer[1]  # type: ignore[index]
        return state.variables | optax.tree.bias_correction(
            average.ema, self.settings.ema, average.count
        )

    @property
    def batches(self) -> Batches:
        return Batches(self.estimator, self.settings, self.seed, self.mesh)

    @property
    def hyperparameters(self) -> Hyperparameters:
        weights = {name: np.float32(x) for name, x in self.estimator.loss.weights().items()}
        return Hyperparameters(np.uint32(self.seed % 2**32), np.float32(self.rate), weights)

    def with_hyperparameters(self, values: Hyperparameters) -> "Trainer":
        """Return a copy with these values, which may be traced."""
        estimator = replace(self.estimator, loss=self.estimator.loss.with_weights(values.loss))
        return replace(self, estimator=estimator, seed=values.seed, rate=values.rate)

    @functools.cached_property
    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return storable(self.optimizer)

    def _keys(self, step: Int[Array, ""]) -> PRNGKeyArray:
        """Return one key for the step's batch, and one for its dropout."""
        return jax.random.split(jax.random.fold_in(Stream.STEP.key(self.seed), step))


def _averaged(variables: Variables) -> Variables:
    return {name: tree for name, tree in variables.items() if name in AVERAGED}


def _chosen(variables: Variables, optimizer: optax.OptState) -> Variables:
    return variables | {"params": weights_to_use(optimizer, variables["params"])}
