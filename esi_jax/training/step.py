"""The training step: simulate a batch, take a gradient, update. All of it runs on the device."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.metrics import Case, score
from esi_jax.metrics.registry import MetricLike, listed_metrics
from esi_jax.models.base import Sensors, Variables, root_mean_square
from esi_jax.models.calling import carried_state, cast_reals, state_names
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.simulate.simulator import draw_from_set, for_stream
from esi_jax.support.errors import require, require_choice, require_count, require_number
from esi_jax.support.estimates import sources_of
from esi_jax.training import windows
from esi_jax.training.any_optimizer import storable, weights_to_use
from esi_jax.training.inheriting import with_inherited

OPTIONAL = ("dataset_size", "instants", "patience", "steps_per_dispatch")
AVERAGED = ("params", "batch_stats")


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
    validation_metrics: Sequence[MetricLike] = ("rmse", "le")
    ema: float | None = None
    profile: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "precision":
                require_choice("train.precision", value, ["float32", "bfloat16"])
            elif name == "validation_metrics":
                object.__setattr__(self, name, tuple(listed_metrics(value)))
            elif name == "ema":
                require_number("train.ema", 0 if value is None else value, 0, 0.999999)
            elif name == "profile":
                require(isinstance(value, bool), f"train.profile is true or false, got {value!r}")
            elif name in ("channel_dropout", "noise_level_error"):
                require_number(f"train.{name}", value, 0, 0.9 if name == "channel_dropout" else 100)
            elif value is not None or name not in OPTIONAL:
                require_count(f"train.{name}", value)


class TrainState(NamedTuple):
    """With `train.ema`, `optimizer` is a pair, whose second is the running average."""

    step: Int[Array, ""]
    variables: Variables
    optimizer: optax.OptState


class Measures(NamedTuple):
    """Of a step, or of several: the loss before it, and the global norms."""

    loss: Float[Array, "*steps"]
    gradient_norm: Float[Array, "*steps"]
    update_norm: Float[Array, "*steps"]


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
        network = self.estimator.network
        require(
            self.settings.precision == "float32" or not network.inverts_covariances,
            f"{type(network).__name__} inverts covariances, which bfloat16 is too coarse for; use "
            "train.precision=float32",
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

    def initial_state(
        self, head: Head, n_times: int, inherited: Variables | None = None
    ) -> TrainState:
        # This generator compiles several times faster than the default one.
        key = jax.random.wrap_key_data(
            jax.random.bits(Stream.WEIGHTS.key(self.seed), (4,)), impl="rbg"
        )
        variables = self.estimator.initial_variables(key, head, n_times)
        variables = with_inherited(variables, inherited or {})  # some optimisers copy the weights
        optimizer = self._optimizer.init(variables["params"])
        if self.settings.ema:
            optimizer = (optimizer, optax.ema(self.settings.ema).init(_learned(variables)))
        return TrainState(jnp.zeros((), int), variables, optimizer)

    def variables_to_use(self, state: TrainState) -> Variables:
        """Return those to validate and keep: the optimiser's choice, or its average with `ema`."""
        if not self.settings.ema:
            return _chosen(state.variables, state.optimizer)
        average = state.optimizer[1]  # type: ignore[index]
        return state.variables | optax.tree.bias_correction(
            average.ema, self.settings.ema, average.count
        )

    def step(
        self, simulator: Simulator | Mixture, state: TrainState, head: Head
    ) -> tuple[TrainState, Measures]:
        """One update on a new batch."""
        return self.update(state, *self.batch(simulator, state.step, head))

    def steps(
        self,
        simulator: Simulator | Mixture,
        most: int,
        state: TrainState,
        head: Head,
        count: Int[Array, ""],
    ) -> tuple[TrainState, Measures]:
        """`count` steps in one program, which serves any count up to `most`."""

        def once(turn: Array | int, carried: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            state, measures = self.step(simulator, carried[0], head)
            return state, carried[1].at[:, turn].set(jnp.stack(measures))

        start = (state, jnp.zeros((len(Measures._fields), most)))
        state, rows = once(0, start) if most == 1 else jax.lax.fori_loop(0, count, once, start)
        return state, Measures(*rows)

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
    ) -> tuple[TrainState, Measures]:
        """The network computes in `train.precision`; weights, physics and loss stay float32."""

        estimator, key, precision = (
            self.estimator,
            self._keys(state.step)[1],
            self.settings.precision,
        )

        def objective(params: Any) -> tuple[Float[Array, ""], Variables]:
            variables = state.variables | {"params": cast_reals(params, precision)}
            inputs = (cast_reals(sensors, precision), estimator.network.prepare(head), True)
            mutable = state_names(variables)
            output, updated = estimator.apply(
                variables, key, *inputs, is_noisy=True, mutable=mutable
            )
            losses = estimator.losses(
                variables, key, cast_reals(output, "float32"), sample, head, True
            )
            return losses.mean() + estimator.loss.penalty(params), carried_state(variables, updated)

        def slope(params: Any) -> tuple[tuple[Float[Array, ""], Variables], Any]:
            value, gradient = jax.value_and_grad(objective, has_aux=True)(params)
            return value, optax.tree.conj(gradient)  # the way up, for complex weights

        params = state.variables["params"]
        (loss, updated), gradient = slope(params)
        # Line searches, sharpness-aware steps and some schedules ask for more than the gradient.
        extras = {"value": loss, "grad": gradient, "value_fn": lambda p: objective(p)[0]}
        extras["grad_fn"] = lambda p, _: slope(p)[1]
        carried: Any = state.optimizer if self.settings.ema else (state.optimizer, None)
        updates, optimizer = self._optimizer.update(gradient, carried[0], params, **extras)
        updates = optax.tree.scale(self.rate, updates)
        variables = state.variables | updated | {"params": optax.apply_updates(params, updates)}
        if self.settings.ema:
            learned = _learned(_chosen(variables, optimizer))
            average = optax.ema(self.settings.ema).update(learned, carried[1])[1]
            optimizer = (optimizer, average)
        measures = Measures(loss, optax.tree.norm(gradient), optax.tree.norm(updates))
        return TrainState(state.step + 1, variables, optimizer), measures

    def validation(
        self,
        simulator: Simulator | Mixture,
        variables: Variables,
        head: Head,
        batch: Int[Array, ""],
    ) -> dict[str, Float[Array, ""]]:
        """The loss, its terms and the metrics on one batch, which is the same at every call."""
        indices = batch * self.settings.batch_size + jnp.arange(self.settings.batch_size)
        key = jax.random.fold_in(Stream.STEP.key(self.seed), 2**31 - 1 - batch)
        unseen, estimator = for_stream(simulator, Stream.VALIDATION), self.estimator
        sensors, sample, head = self._batch(unseen, None, Stream.VALIDATION, indices, head, key)
        key = jax.random.fold_in(key, 3)  # the batch has had the first three
        output = estimator.apply(variables, key, sensors, estimator.network.prepare(head), False)
        losses = functools.partial(estimator.losses, variables, key, output, sample, head, False)
        penalty = estimator.loss.penalty(variables["params"])
        terms = {name: x.mean() for name, x in losses("terms").items()}
        terms |= {"penalty": penalty} if isinstance(penalty, jax.Array) else {}
        row = {"loss": losses().mean() + penalty}
        row |= {f"loss_{name}": value for name, value in terms.items()}
        estimates = estimator.estimate(output, sample.sensors, head)
        if jnp.shape(sources_of(estimates)) == sample.sources.shape:  # not so for free dipoles
            row |= self._metrics(estimates, sample, head, simulator.sfreq)
        return {f"validation_{name}": value for name, value in row.items()}

    def _metrics(
        self, outputs: Any, samples: Sample, head: Head, sfreq: int | float
    ) -> dict[str, Float[Array, ""]]:
        """Return the means over those samples that hold a source."""

        def score_one(output: Any, sample: Sample) -> dict[str, Array]:
            case = Case(sources_of(output), sample, head, sfreq, output)
            return score(case, self.settings.validation_metrics)

        axes = jax.tree.map(lambda x: 0 if jnp.ndim(x) else None, outputs)
        scores = jax.vmap(score_one, (axes, 0))(outputs, samples)
        has_source = (samples.sources != 0).any((1, 2))
        return {name: x.mean(where=has_source) for name, x in scores.items()}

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
        return Batch(sensors / scale, sample, self.estimator.seen(head))


def _learned(variables: Variables) -> Variables:
    return {name: tree for name, tree in variables.items() if name in AVERAGED}


def _chosen(variables: Variables, optimizer: optax.OptState) -> Variables:
    return variables | {"params": weights_to_use(optimizer, variables["params"])}
