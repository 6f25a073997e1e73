"""`train` and `train_together`, which turn their arguments into the command's config."""

import enum
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax
import optax

from esi_jax.api import recipes
from esi_jax.api.callbacks import Callback
from esi_jax.api.job import Job
from esi_jax.api.running import by_kind, carry_out
from esi_jax.api.setting_up import Data, Training
from esi_jax.api.simulators import SimulatorLike
from esi_jax.head import Head
from esi_jax.losses import Loss
from esi_jax.metrics.registry import MetricLike
from esi_jax.models import Network
from esi_jax.runs.run import Run
from esi_jax.support.accelerator import require_device
from esi_jax.support.errors import one_line, require
from esi_jax.support.keywords import checked_keywords, given, require_known
from esi_jax.support.notes import announce
from esi_jax.support.presets import preset
from esi_jax.training.optimizers import Optimizer
from esi_jax.training.settings import Settings
from esi_jax.training.tracking import WandB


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
    checkpoint_every: int | None = RECIPE,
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
    checkpoint_seconds: float | None = RECIPE,
    learning_rate: float = RECIPE,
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
        init_from: A run, or its folder, whose weights to start from; `leadnet` and
            `cednet_paper_v1` are shipped ones. Or a dict of some layers' weights, such as
            `{"encoder": run.params["encoder"]}`.
        dataset_size: Repeat this many samples' sources, under new noise; `None` never repeats.
        instants: Learn from this many consecutive samples of each simulation; `None` is all.
        channel_dropout: Each batch loses a random share of its channels, up to this.
        noise_level_error: The stated noise level is off by a factor of about 1 + this.
        validate_every: Steps between validations.
        validation_samples: Simulations in each.
        patience: Stop after this many validations without a new best; `None` never does.
        checkpoint_every: Also save a checkpoint in `out` after each so many steps.
        test_samples: Simulations for the scores in `out`. Left out, this and `validation_samples`
            are at most an eighth of those that `steps` trains on, and at least 4.
        precision: `float32`, or `bfloat16` for the network's products.
        steps_per_dispatch: Steps in one compiled loop; `None` is 1 on a CPU, else 10.
        extra_heads: For a network that serves any head: more heads to take turns with, each with
            the number of samples in its recordings.
        progress: Show a progress bar.
        wandb: Log to Weights & Biases, which needs `out`: `auto`, `online` or `offline`.
        job: A way to stop, and a bound on the memory.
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
        checkpoint_seconds: The time between checkpoints in `out`; `None` does not go by the clock.
        learning_rate: In place of that of an optimiser that is given by its name.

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
    training, job = _as_training(locals()), job or Job({})
    (run,) = carry_out([training], Data(training, training.head()), job, progress)
    if isinstance(run, Exception):
        raise run
    return run


def train_together(
    jobs: Sequence[Mapping[str, Any]], shared: Mapping[str, Any] | None = None
) -> list[Run | Exception]:
    """Train several networks, and those that are alike in one program, under `vmap`.

    Jobs are alike if they differ only in their seed, their `learning_rate`, the weights of one of
    `esi_jax.losses`, and where they start, log and are stored. Each ends as it would alone, to
    rounding, and can be resumed alone. Those with one seed share their simulations.

    Args:
        jobs: For each, its own arguments of `train`.
        shared: Those that all have. To be alike, parts of your own must be the very same objects.

    Returns:
        Each job's run or, with a warning, the error that ended it. An unknown argument or name is
        raised before any job starts.

    Example:
        >>> head, network = esi_jax.make_head(n_sources=100), esi_jax.models.CNN1D(filters=8)
        >>> jobs = [{"seed": seed, "learning_rate": x} for seed in (0, 1) for x in (1e-3, 1e-2)]
        >>> same = {"network": network, "head": head, "simulator": "erp", "progress": False}
        >>> [run.seed for run in esi_jax.train_together(jobs, same | {"steps": 20})]
        [0, 0, 1, 1]
    """
    is_listed = isinstance(jobs, list | tuple) and all(isinstance(x, Mapping) for x in jobs)
    require(is_listed and jobs, "jobs must be a list such as [{'seed': 0}, {'seed': 1}]")
    defaults = {name: p.default for name, p in inspect.signature(train).parameters.items()}
    shared = defaults | dict(shared or {})
    for own in jobs:
        require_known([*shared, *own], list(defaults), "train")
        require(not {"progress", "job"} & set(own), "progress= and job= are for all jobs at once")
    trainings = [_as_training(shared | dict(own)) for own in jobs]
    results: dict[Training, Run | Exception] = {}
    for group in by_kind(trainings):
        try:
            data = Data(group[0], group[0].head())
        except Exception as error:  # one job's mistake must not lose the others' runs
            results |= dict.fromkeys(group, error)
            continue
        runs = carry_out(group, data, shared["job"] or Job({}), shared["progress"])
        results |= zip(group, runs, strict=True)
    ordered = [results[training] for training in trainings]
    announce(
        f"Job {number} failed: {one_line(run)}"
        for number, run in enumerate(ordered)
        if isinstance(run, Exception)
    )
    return ordered


def _as_training(arguments: dict[str, Any]) -> Training:
    """Return the job that `train`'s arguments describe, by way of the command's config."""
    require_device()
    network, out, wandb = arguments["network"], arguments["out"], arguments["wandb"]
    own = given({field.name: arguments[field.name] for field in fields(Settings)}, RECIPE)
    keys = (*recipes.GROUPS, "init_from", "extra_heads", "seed")
    parts = given({key: arguments[key] for key in keys}, RECIPE)
    parts |= given({k: arguments[k] for k in ("init_layers", "continue_from", "test_simulator")})
    for name, is_set, use in (
        ("wandb", wandb is not None, "log"),
        ("profile", own.get("profile"), "trace"),
        ("test_simulator", "test_simulator" in parts, "scores"),
    ):
        require(out is not None or not is_set, f"{name}= needs out=, the folder for its {use}")
    chosen = {"model": network} | parts | {f"train.{key}": x for key, x in own.items()}

    config = recipes.config_for(network)
    config |= parts | {"train": config["train"] | own, "callbacks": arguments["callbacks"]}
    config["wandb"] = vars(wandb if isinstance(wandb, WandB) else WandB(wandb or "disabled"))
    if "extra_heads" in parts:
        extras = enumerate(parts["extra_heads"])
        config["extra_heads"] = {str(n): {"head": x, "n_times": size} for n, (x, size) in extras}
    if (rate := arguments["learning_rate"]) is not RECIPE:
        named = config["optimizer"]
        named = recipes.built(preset("optimizer", named), "") if isinstance(named, str) else named
        require(isinstance(named, Optimizer), "learning_rate= needs an optimizer given by its name")
        config["optimizer"], chosen["optimizer.learning_rate"] = (
            replace(named, learning_rate=rate),
            rate,
        )
    overrides = [
        f"{key}={x if isinstance(x, int | float | str | None) else type(x).__name__}"
        for key, x in chosen.items()
    ]
    return Training(config, None if out is None else Path(out).expanduser().absolute(), overrides)
