"""`train`."""

import enum
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import optax

from esi_jax.api import recipes, stored
from esi_jax.api.callbacks import Callback, MapPictures, call_back, checked_callbacks
from esi_jax.api.heads import as_head, make_head
from esi_jax.api.job import Job
from esi_jax.api.simulators import SimulatorLike, as_simulator, prepared, resampled
from esi_jax.evaluation.scoring import require_usable_metrics
from esi_jax.head import Head
from esi_jax.head.template import Template
from esi_jax.losses import FromFunction, Loss, Relative
from esi_jax.methods import open_method
from esi_jax.metrics.registry import MetricLike
from esi_jax.models import Network
from esi_jax.models.base import Variables
from esi_jax.runs import folder as run_folder
from esi_jax.runs.estimator import Estimator
from esi_jax.runs.folder import format_of, stored_settings
from esi_jax.runs.results import FORMAT_VERSION
from esi_jax.runs.run import Clock, Run
from esi_jax.simulate import Mixture, Simulator
from esi_jax.simulate.settings import each_part
from esi_jax.simulate.spans import bounds
from esi_jax.support.errors import InputError, require, require_count
from esi_jax.support.keywords import checked_keywords, given
from esi_jax.support.specs import describe, is_ours
from esi_jax.training import devices
from esi_jax.training.dispatch import Task
from esi_jax.training.inheriting import Inherited, inherit
from esi_jax.training.loop import Controls, fit
from esi_jax.training.optimizers import Optimizer
from esi_jax.training.probes import probe
from esi_jax.training.rehearsal import checked_output, rehearse, require_prediction
from esi_jax.training.sizes import require_step_fits, scaled_to_run
from esi_jax.training.starting import Start, end_of
from esi_jax.training.step import Settings, Trainer
from esi_jax.training.tracking import Tracker, WandB


class _Recipe(enum.Enum):
    """Stands for the recipe's own value, where `None` means something else."""

    RECIPE = enum.auto()

    def __repr__(self) -> str:
        return self.name


RECIPE: Any = _Recipe.RECIPE


@checked_keywords
def train(
    network: Network | str = "cednet",
    *,
    head: Head | str = RECIPE,
    simulator: SimulatorLike = RECIPE,
    loss: Loss | Callable[..., jax.Array] | str = RECIPE,
    optimizer: optax.GradientTransformation | str = RECIPE,
    steps: int = RECIPE,
    batch_size: int = RECIPE,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    init_from: Run | str | os.PathLike[str] | Mapping[str, Any] | None = RECIPE,
    dataset_size: int | None = RECIPE,
    instants: int | None = RECIPE,
    channel_dropout: float = RECIPE,
    noise_level_error: float = RECIPE,
    validate_every: int = RECIPE,
    validation_samples: int = RECIPE,
    patience: int | None = RECIPE,
    checkpoint_every: int = RECIPE,
    test_samples: int = RECIPE,
    precision: str = RECIPE,
    steps_per_dispatch: int | None = RECIPE,
    extra_heads: Sequence[tuple[Head, int]] = RECIPE,
    progress: bool = True,
    wandb: WandB | str | None = None,
    job: Job | None = None,
    validation_metrics: Sequence[MetricLike] = RECIPE,
    ema: float | None = RECIPE,
    profile: bool = RECIPE,
    callbacks: Sequence[Callback] = (),
    continue_from: Run | str | os.PathLike[str] | None = None,
    test_simulator: SimulatorLike | None = None,
    init_layers: Sequence[str] | str | None = None,
) -> Run:
    """Train a network on simulations that are drawn afresh inside each compiled step.

    What is left out follows the network's recipe, as in `esi-jax train model=NAME`. Most of the
    papers' recipes are long, so set `steps`. Your own network gets the recipe of `conf/train.yaml`.

    Args:
        network: A `Network`, or a model's name such as `cednet` or `lstm`.
        head: From `make_head`, or a name.
        simulator: From `make_simulator`, put together from parts, or a name.
        loss: One of `esi_jax.losses`, its name, or a function `(output, sample, head)` that gives
            a value for each sample. `output` is what the network returns, and `sample.sources`
            is batch × sources × times. It may add the parameters `apply` and `key`.
        optimizer: Any Optax transformation, or a name such as `muon`.
        steps: Updates of the weights.
        batch_size: Simulations in each, shared between the devices.
        seed: Of the first weights, and of every sample.
        out: A folder for checkpoints, scores and a report; the same call on it resumes. With
            `None`, nothing is written.
        init_from: A run, or its folder, whose weights to start from; `leadnet` is the shipped one.
            Or a dict of some layers' weights, such as `{"encoder": run.params["encoder"]}`.
        dataset_size: Repeat this many samples' sources, under new noise; `None` never repeats.
        instants: Learn from this many consecutive samples of each simulation; `None` is all.
        channel_dropout: Each batch loses a random share of its channels, up to this.
        noise_level_error: The stated noise level is off by a factor of about 1 + this.
        validate_every: Steps between validations.
        validation_samples: Simulations in each.
        patience: Stop after this many validations without a new best; `None` never does.
        checkpoint_every: Steps between checkpoints in `out`.
        test_samples: Simulations for the scores in `out`. Left out, this and `validation_samples`
            are at most an eighth of those that `steps` trains on, and at least 4.
        precision: `float32`, or `bfloat16` for the network's products.
        steps_per_dispatch: Steps in one compiled loop; `None` is 1 on a CPU, else 10.
        extra_heads: For a network that serves any head: more heads to take turns with, each with
            the number of samples in its recordings.
        progress: Show a progress bar.
        wandb: Log to Weights & Biases, which needs `out`: `auto`, `online` or `offline`.
        job: What the command adds: the config to record, and a way to stop.
        validation_metrics: Logged at each validation, as `evaluate` takes them.
        ema: Validate and keep Optax's moving average of the weights, with this decay.
        profile: Write a trace of the first few steps into `out`, for Perfetto or TensorBoard.
        callbacks: Functions that get the `Run` as it is at each validation. One that returns a
            dict of numbers has them logged, and one that returns `True` ends the run.
        continue_from: A finished run, or its folder, to take on to `steps` in all, with its
            optimiser's state. The rate follows this longer run's schedule.
        test_simulator: For the scores in `out`, in place of `simulator`.
        init_layers: Take only these layers of `init_from`, by their names in `Run.layers`, the
            names of modules around them, or patterns such as `Conv_*`.

    Returns:
        The run with the weights of its lowest validation loss, and its `history`. It is a
        `method=` for `evaluate` and `localize`.

    Raises:
        InputError: When an argument cannot be used; before anything is compiled.
        DivergenceError: When the loss or the weights are no longer finite.

    Example:
        >>> head = esi_jax.make_head(n_sources=100)
        >>> network = esi_jax.models.CNN1D(filters=8)
        >>> run = esi_jax.train(network, head=head, simulator="erp", steps=20, progress=False)
        >>> run.history["step"].tolist()
        [10, 20]
    """
    is_named = isinstance(network, str)
    network, recipe = recipes.recipe_for(network)
    parts = {"head": head, "simulator": simulator, "loss": loss, "optimizer": optimizer}
    chosen = {"init_from": recipe.get("init_from")} | recipe["picks"]
    chosen |= given(parts | {"init_from": init_from}, RECIPE)
    require_count("seed", seed, minimum=0)
    own = {
        "steps": steps,
        "batch_size": batch_size,
        "dataset_size": dataset_size,
        "instants": instants,
        "channel_dropout": channel_dropout,
        "noise_level_error": noise_level_error,
        "validate_every": validate_every,
        "validation_samples": validation_samples,
        "patience": patience,
        "checkpoint_every": checkpoint_every,
        "test_samples": test_samples,
        "precision": precision,
        "steps_per_dispatch": steps_per_dispatch,
        "validation_metrics": validation_metrics,
        "ema": ema,
        "profile": profile,
    }
    settings = Settings(**recipe.get("train", {}) | given(own, RECIPE))
    if steps is not RECIPE:
        counts = scaled_to_run(vars(settings), given(own, RECIPE), stored_settings(out))
        settings = replace(settings, **counts)
    estimator = Estimator(network, recipes.as_loss(chosen["loss"], network))
    if is_named and out is not None:
        estimator = stored.as_begun(Path(out).expanduser(), estimator, loss is not RECIPE)
    transformation, rate, described = recipes.as_optimizer(chosen["optimizer"], settings.steps)
    mesh = devices.data_mesh(settings.batch_size)
    trainer = Trainer(estimator, transformation, settings, seed, mesh, rate)
    require(out is not None or wandb is None, "wandb= needs out=, the folder that holds its log")
    require(
        out is not None or not settings.profile, "profile= needs out=, the folder for its trace"
    )
    require(out is not None or test_simulator is None, "test_simulator= needs out=, for its scores")
    require(
        continue_from is None or init_from in (None, RECIPE),
        "init_from and continue_from each say where to start; give one of them",
    )
    require(init_layers is None or chosen["init_from"] is not None, "init_layers needs init_from")
    callbacks = checked_callbacks(callbacks)
    tracked = wandb if isinstance(wandb, WandB) else WandB(wandb or "disabled")
    simulator, head = as_simulator(chosen["simulator"]), as_head(chosen["head"])
    if extra_heads is RECIPE:
        extras = recipe.get("extra_heads", {}).values()
        extra_heads = [(make_head(Template(extra["head"])), extra["n_times"]) for extra in extras]
    require(
        network.any_head or not extra_heads,
        f"{type(network).__name__} is head-specific; extra_heads needs model=leadnet",
    )
    folder = (
        None if out is None or not devices.is_first_host() else Path(out).expanduser().absolute()
    )
    began_in = devices.largest_on_any_host(format_of(folder) if folder else 0) or FORMAT_VERSION
    trainer = replace(trainer, as_format_1=began_in == 1)
    if began_in < 3 and isinstance(simulator, Simulator | Mixture):  # `fit_to` set no window then
        simulator = each_part(simulator, lambda part: replace(part, snr_window=None))
    is_command = job is not None
    if job is None:
        optimizing = describe(described or {"optax": transformation.update})
        others = {"simulator": simulator, "extra_heads": [n for _, n in extra_heads]}
        others |= given({"test_simulator": test_simulator and as_simulator(test_simulator)})
        job = Job(stored.description(trainer, head, optimizing, others) if folder else {})
    head = stored.head_to_continue(folder, job, head, is_command) if folder else head
    tasks = [Task(head.bare(), prepared(simulator, head))]
    by_length = {n_times: resampled(simulator, n_times) for _, n_times in extra_heads}
    tasks += [Task(other.bare(), prepared(by_length[n], other)) for other, n in extra_heads]
    ready = tasks[0].simulator
    clock = Clock(ready.sfreq, ready.n_times, getattr(ready, "start", None), _top_snr_db(ready))
    test = tasks[0]
    if test_simulator is not None:
        test = test._replace(simulator=prepared(as_simulator(test_simulator), head))
    output = None if estimator.is_ours else checked_output(estimator, *tasks[0])
    fits_gain = isinstance(estimator.loss, FromFunction) and getattr(output, "spread", None) is None
    has_free_gain = began_in >= 3 and (fits_gain or isinstance(estimator.loss, Relative))
    clock = clock._replace(has_free_gain=has_free_gain)
    require_usable_metrics(settings.validation_metrics, ready, tasks[0].head)
    is_own_optimizer = not (described and is_ours(described))
    is_finished = folder is not None and (folder / run_folder.OUTCOME).exists()
    if not is_finished and (is_own_optimizer or not (estimator.is_ours and is_ours(simulator))):
        rehearse(trainer, tasks, saves=folder is not None)
    if test is not tasks[0]:
        require_prediction(estimator, estimator.variable_shapes(test.head, ready.n_times), test)
    require_step_fits(trainer, tasks[0], job.max_gb)
    inherited = Inherited()
    if continue_from is None:
        inherited = _inherited(chosen["init_from"], init_layers, estimator, tasks[0])
        start = Start(inherited.variables)
    else:
        start = end_of(continue_from, trainer, tasks[0]) if devices.is_first_host() else Start()
    schedule = described.schedule(settings.steps) if isinstance(described, Optimizer) else None

    def as_run(variables: Variables, rows: Sequence[Any]) -> Run:
        return Run.of(
            estimator, variables, head, clock, tuple(rows), seed=seed, inherited=inherited.layers
        )

    def learn(tracker: Tracker) -> tuple[Run, Any]:
        listening = list(callbacks)
        if tracker.shows_pictures:
            listening.append(MapPictures(tracker, head, ready, settings.steps))

        def validated(variables: Variables, row: dict[str, float]) -> bool:
            if not listening or not devices.is_first_host():
                return False
            return call_back(
                listening, as_run(devices.to_host(variables), [*tracker.rows, row]), row
            )

        shown = progress and devices.is_first_host()
        controls = Controls(job.must_stop, validated, schedule and jax.jit(schedule), shown)
        last = fit(trainer, tasks, folder, tracker, start, controls)
        return as_run(jax.device_put(last.best), tracker.rows), last

    if folder is None:
        return learn(Tracker())[0]
    probed = probe(trainer, is_own_optimizer, tasks, start.variables)
    return stored.train_in(
        folder, job, tracked, trainer, head, test, clock, probed, learn, inherited.layers
    )


def _top_snr_db(simulator: Any) -> float | None:
    parts = simulator.parts.values() if isinstance(simulator, Mixture) else [simulator]
    spans: list[Any] = [getattr(getattr(part, "noise", None), "snr_db", None) for part in parts]
    return None if any(x is None for x in spans) else float(max(bounds(x)[1] for x in spans))


def _inherited(source: Any, layers: Any, estimator: Estimator, task: Task) -> Inherited:
    if source is None:
        return Inherited()
    own = estimator.variable_shapes(task.head, task.simulator.n_times)
    patterns = [layers] if isinstance(layers, str) else layers
    if isinstance(source, Mapping):
        return inherit(
            dict(source if "params" in source else {"params": source}), own, patterns, "init_from"
        )
    run = open_method(source).run
    if run is None:
        raise InputError(f"init_from={source} is a solver, which has no weights; name a run")
    return inherit(run.variables, own, patterns, f"init_from={source}")
