"""The training step: simulate a batch, take a gradient, update. All of it runs on the device."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.models.base import Sensors, Variables, root_mean_square
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.simulate.simulator import draw_from_set
from esi_jax.support.errors import require, require_choice, require_count, require_number
from esi_jax.training import windows
from esi_jax.training.optimizers import storable

OPTIONAL = ("dataset_size", "instants", "patience", "steps_per_dispatch")


@dataclass(frozen=True)
class Settings:
    """The `train` section of the config. `esi_jax.train` describes each of these."""

    steps: int = 2000
    batch_size: int = 32
    dataset_size: int | None = None
    instants: int | None = None
    channel_dropout: float = 0.0
    noise_level_error: float = 0.0
    validate_every: int = 200
    validation_samples: int = 128
    patience: int | None = None
    checkpoint_every: int = 200
    test_samples: int = 200
    precision: str = "float32"
    steps_per_dispatch: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "precision":
                require_choice("train.precision", value, ["float32", "bfloat16"])
            elif name in ("channel_dropout", "noise_level_error"):
                require_number(f"train.{name}", value, 0, 0.9 if name == "channel_dropout" else 100)
            elif value is not None or name not in OPTIONAL:
                require_count(f"train.{name}", value)


class TrainState(NamedTuple):
    step: Int[Array, ""]
    variables: Variables
    optimizer: optax.OptState


class Batch(NamedTuple):
    """The network's input, the truth in the same units, and the head behind both."""

    sensors: Sensors
    sample: Sample
    head: Head


class Hyperparameters(NamedTuple):
    """What sweeps vary most. As arguments of the step, they let all jobs share one program."""

    seed: Any
    rate: Any
    loss: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Trainer:
    """Pure functions of a `TrainState`. Every random draw follows from the seed and the step.

    With a `mesh`, each device simulates its share of a batch. The rest is written for the whole
    batch and split by XLA, so batch-norm statistics and gradients are global.

    Attributes:
        rate: Multiplies the optimiser's updates.
        as_format_1: Draw the noise as such runs began: whole, and the same in every epoch.
    """

    estimator: Estimator
    optimizer: optax.GradientTransformation
    settings: Settings
    seed: int
    mesh: Mesh | None = None
    rate: float = 1.0
    as_format_1: bool = False

    def __post_init__(self) -> None:
        require(
            self.settings.precision == "float32" or not self.estimator.network.any_head,
            f"{type(self.estimator.network).__name__} inverts covariances, which bfloat16 is too "
            "coarse for; use train.precision=float32",
        )

    @property
    def hyperparameters(self) -> Hyperparameters:
        weights = {name: np.float32(x) for name, x in self.estimator.loss.weights().items()}
        return Hyperparameters(np.uint32(self.seed % 2**32), np.float32(self.rate), weights)

    def with_hyperparameters(self, hyperparameters: Hyperparameters) -> "Trainer":
        """A copy with these values, which may be traced."""
        estimator = replace(
            self.estimator, loss=self.estimator.loss.with_weights(hyperparameters.loss)
        )
        return replace(
            self, estimator=estimator, seed=hyperparameters.seed, rate=hyperparameters.rate
        )

    @functools.cached_property
    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return storable(self.optimizer)

    def initial_state(self, head: Head, n_times: int) -> TrainState:
        # This generator compiles several times faster than the default one.
        key = jax.random.wrap_key_data(
            jax.random.bits(Stream.WEIGHTS.key(self.seed), (4,)), impl="rbg"
        )
        variables = self.estimator.initial_variables(key, head, n_times)
        return TrainState(jnp.zeros((), int), variables, self._optimizer.init(variables["params"]))

    def step(
        self, simulator: Simulator | Mixture, state: TrainState, head: Head
    ) -> tuple[TrainState, Float[Array, ""]]:
        """One update on a new batch, and the loss before it."""
        return self.update(state, *self.batch(simulator, state.step, head))

    def steps(
        self,
        simulator: Simulator | Mixture,
        most: int,
        state: TrainState,
        head: Head,
        count: Int[Array, ""],
    ) -> tuple[TrainState, Float[Array, "most"]]:
        """`count` steps in one program, which serves any count up to `most`, and their losses."""

        def once(turn: Array | int, carried: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            state, loss = self.step(simulator, carried[0], head)
            return state, carried[1].at[turn].set(loss)

        start = (state, jnp.zeros(most))
        return once(0, start) if most == 1 else jax.lax.fori_loop(0, count, once, start)

    def batch(self, simulator: Simulator | Mixture, step: Int[Array, ""], head: Head) -> Batch:
        """What this step learns from."""
        size, set_size = self.settings.batch_size, self.settings.dataset_size
        indices = step * size + jnp.arange(size)
        if set_size and self.as_format_1:
            indices, set_size = indices % set_size, None
        return self._batch(simulator, set_size, Stream.TRAIN, indices, head, self._keys(step)[0])

    def _keys(self, step: Int[Array, ""]) -> PRNGKeyArray:
        """One for the batch and one for dropout."""
        return jax.random.split(jax.random.fold_in(Stream.STEP.key(self.seed), step))

    def update(
        self, state: TrainState, sensors: Sensors, sample: Sample, head: Head
    ) -> tuple[TrainState, Float[Array, ""]]:
        """The network computes in `train.precision`; weights, physics and loss stay float32."""

        def objective(params: Any) -> tuple[Float[Array, ""], Variables]:
            output, updated = self.estimator.network.apply(
                state.variables | {"params": _cast(params, self.settings.precision)},
                _cast(sensors, self.settings.precision),
                head,
                True,
                rngs={"dropout": self._keys(state.step)[1]},
                mutable=["batch_stats"],
            )
            loss, output = self.estimator.loss, _cast(output, "float32")
            return loss(output, sample, head).mean() + loss.penalty(params), dict(updated)

        params = state.variables["params"]
        (loss, updated), gradient = jax.value_and_grad(objective, has_aux=True)(params)
        # Line searches and some schedules ask for more than the gradient.
        extras = {"value": loss, "grad": gradient, "value_fn": lambda p: objective(p)[0]}
        updates, optimizer = self._optimizer.update(gradient, state.optimizer, params, **extras)
        updates = optax.tree.scale(self.rate, updates)
        variables = state.variables | updated | {"params": optax.apply_updates(params, updates)}
        return TrainState(state.step + 1, variables, optimizer), loss

    def validation_loss(
        self,
        simulator: Simulator | Mixture,
        variables: Variables,
        head: Head,
        batch: Int[Array, ""],
    ) -> Float[Array, ""]:
        """The loss on one batch of the validation stream, the same at every call."""
        indices = batch * self.settings.batch_size + jnp.arange(self.settings.batch_size)
        key = jax.random.fold_in(Stream.STEP.key(self.seed), 2**31 - 1 - batch)
        sensors, sample, head = self._batch(simulator, None, Stream.VALIDATION, indices, head, key)
        output = self.estimator.network.apply(variables, sensors, head, False)
        loss = self.estimator.loss
        return loss(output, sample, head).mean() + loss.penalty(variables["params"])

    def _batch(
        self,
        simulator: Simulator | Mixture,
        set_size: int | None,
        stream: Stream,
        indices: Int[Array, "batch"],
        head: Head,
        key: PRNGKeyArray,
    ) -> Batch:
        mask_key, level_key, crop_key = jax.random.split(key, 3)
        if self.settings.channel_dropout:
            lots = jax.random.uniform(mask_key, (head.n_channels + 1,))
            kept = lots[1:] >= lots[0] * self.settings.channel_dropout
            head = head.filtered(jnp.diag(kept.astype(float)))
        instants = self.settings.instants or simulator.n_times
        is_cropped = instants < simulator.n_times
        quiet = (
            windows.without_white_noise(simulator) if is_cropped and not self.as_format_1 else None
        )
        draw: Any = functools.partial(draw_batch, quiet or simulator)
        if set_size:
            draw = functools.partial(draw_from_set, quiet or simulator, set_size)
        if self.mesh:
            whole, split = PartitionSpec(), PartitionSpec(self.mesh.axis_names)
            specs: Any = {"in_specs": (whole, split, whole), "out_specs": split}
            draw = jax.shard_map(draw, mesh=self.mesh, check_vma=False, **specs)
        sample = draw(stream.key(self.seed), indices, head)
        scale = sample.noise_level[:, None, None]
        owed = windows.owed_noise(sample) if quiet else None
        if self.settings.noise_level_error:
            scale *= (1 + self.settings.noise_level_error) ** jax.random.normal(
                level_key, scale.shape
            )
        sizes = (
            sample.sensors if owed is None else jnp.hypot(root_mean_square(sample.sensors), owed)
        )
        scale *= self.estimator.scale(sizes / scale)
        if is_cropped:
            context = self.estimator.network.context()
            sensors, sample = windows.crop(crop_key, sample, instants, context, owed)
        else:
            sensors = self.estimator.padded(sample.sensors)
        sample = sample._replace(
            sensors=sample.sensors / scale,
            clean=sample.clean / scale,
            sources=sample.sources / scale,
        )
        return Batch(sensors / scale, sample, head)


def _cast(tree: Any, dtype: str) -> Any:
    return jax.tree.map(lambda values: values.astype(dtype), tree)
