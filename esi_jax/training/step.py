"""The training step: simulate a batch, take a gradient, update. All of it runs on the device."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.errors import require_count, require_number
from esi_jax.head import Head
from esi_jax.models.base import Sensors, Variables
from esi_jax.simulate import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.training.estimator import Estimator


@dataclass(frozen=True)
class Settings:
    """The `train` section of the config, which describes each of these."""

    steps: int
    batch_size: int
    dataset_size: int | None
    instants: int | None
    channel_dropout: float
    noise_level_error: float
    validate_every: int
    validation_samples: int
    patience: int | None
    checkpoint_every: int
    test_samples: int

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("channel_dropout", "noise_level_error"):
                require_number(f"train.{name}", value, 0, 0.9 if name == "channel_dropout" else 100)
            elif value is not None or name not in ("dataset_size", "instants", "patience"):
                require_count(f"train.{name}", value)


class TrainState(NamedTuple):
    step: Int[Array, ""]
    variables: Variables
    optimizer: optax.OptState


@dataclass(frozen=True, eq=False)
class Trainer:
    """Pure functions of a `TrainState`. Every random draw follows from the seed and the step."""

    estimator: Estimator
    optimizer: optax.GradientTransformation
    settings: Settings
    seed: int

    def initial_state(self, head: Head, n_times: int) -> TrainState:
        # This generator compiles several times faster than the default one.
        key = jax.random.wrap_key_data(
            jax.random.bits(Stream.WEIGHTS.key(self.seed), (4,)), impl="rbg"
        )
        variables = self.estimator.initial_variables(key, head, n_times)
        return TrainState(jnp.zeros((), int), variables, self.optimizer.init(variables["params"]))

    def step(
        self, simulator: Simulator | Mixture, state: TrainState, head: Head
    ) -> tuple[TrainState, Float[Array, ""]]:
        """One update, and the loss before it."""
        size = self.settings.batch_size
        indices = state.step * size + jnp.arange(size)
        if self.settings.dataset_size:
            indices %= self.settings.dataset_size
        key = jax.random.fold_in(Stream.STEP.key(self.seed), state.step)
        batch_key, dropout_key = jax.random.split(key)
        sensors, sample, head = self._batch(simulator, Stream.TRAIN, indices, head, batch_key)

        def objective(params: Any) -> tuple[Float[Array, ""], Variables]:
            output, updated = self.estimator.network.apply(
                state.variables | {"params": params},
                sensors,
                head,
                True,
                rngs={"dropout": dropout_key},
                mutable=["batch_stats"],
            )
            loss = self.estimator.loss
            return loss(output, sample, head).mean() + loss.penalty(params), dict(updated)

        params = state.variables["params"]
        (loss, updated), gradient = jax.value_and_grad(objective, has_aux=True)(params)
        updates, optimizer = self.optimizer.update(gradient, state.optimizer, params)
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
        sensors, sample, head = self._batch(simulator, Stream.VALIDATION, indices, head, key)
        output = self.estimator.network.apply(variables, sensors, head, False)
        loss = self.estimator.loss
        return loss(output, sample, head).mean() + loss.penalty(variables["params"])

    def _batch(
        self,
        simulator: Simulator | Mixture,
        stream: Stream,
        indices: Int[Array, "batch"],
        head: Head,
        key: PRNGKeyArray,
    ) -> tuple[Sensors, Sample, Head]:
        """The network's input, the truth in the same units, and the head behind both."""
        mask_key, level_key, crop_key = jax.random.split(key, 3)
        if self.settings.channel_dropout:
            lots = jax.random.uniform(mask_key, (head.n_channels + 1,))
            kept = lots[1:] >= lots[0] * self.settings.channel_dropout
            head = head.filtered(jnp.diag(kept.astype(float)))
        sample = draw_batch(simulator, stream.key(self.seed), indices, head)
        scale = sample.noise_level[:, None, None]
        if self.settings.noise_level_error:
            scale *= (1 + self.settings.noise_level_error) ** jax.random.normal(
                level_key, scale.shape
            )
        scale *= self.estimator.scale(sample.sensors / scale)
        sample = sample._replace(
            sensors=sample.sensors / scale,
            clean=sample.clean / scale,
            sources=sample.sources / scale,
        )
        sensors = self.estimator.padded(sample.sensors)
        if self.settings.instants and self.settings.instants < simulator.n_times:
            sensors, sample = _crop(crop_key, sensors, sample, self.settings.instants)
        return sensors, sample, head


def _crop(
    key: PRNGKeyArray, padded: Sensors, sample: Sample, instants: int
) -> tuple[Sensors, Sample]:
    """Keep `instants` consecutive samples of each recording, more often where it is active."""
    n_times = sample.clean.shape[2]
    strength = jnp.linalg.norm(sample.clean, axis=1)
    centres = jax.random.categorical(
        key, jnp.log(strength + 0.1 * strength.mean(1, keepdims=True) + 1e-30)
    )
    starts = jnp.clip(centres - instants // 2, 0, n_times - instants)

    def cut(values: Float[Array, "batch rows times"]) -> Float[Array, "batch rows fewer"]:
        length = instants + values.shape[2] - n_times
        return jnp.take_along_axis(values, starts[:, None, None] + jnp.arange(length), axis=2)

    return cut(padded), sample._replace(
        sensors=cut(sample.sensors), clean=cut(sample.clean), sources=cut(sample.sources)
    )
