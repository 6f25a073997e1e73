"""What a study's config asks for: the runs to train, and the methods to compare."""

import itertools
import json
import math
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from hydra.errors import HydraException
from matplotlib.figure import Figure
from omegaconf.errors import OmegaConfBaseException

from esi_jax.commands import config, train
from esi_jax.commands.arguments import quoted, reworded
from esi_jax.commands.studies.work import Work
from esi_jax.evaluation.statistics import Rows
from esi_jax.metrics.registry import listed_metrics, name_of
from esi_jax.report.html import Section
from esi_jax.runs import folder as run_folder
from esi_jax.runs.older_formats import as_first_released
from esi_jax.runs.record import INCIDENTAL
from esi_jax.support.errors import (
    EXPECTED,
    InputError,
    one_line,
    require,
    require_choice,
    require_count,
    some,
)
from esi_jax.support.files import fingerprint
from esi_jax.support.specs import Config, as_list, call, flatten, keys_of

OWN_HEAD = (
    *("forward", "source_positions", "forward_channels", "electrodes", "electrode_frame"),
    *("regions", "max_gb", "imports"),
)
MOST_SEEDS = 10_000
Line = str | Sequence[str]


@dataclass(frozen=True)
class Study:
    """A study's file. `docs/studies.md` describes its keys, apart from those for the papers.

    Attributes:
        halves: Report the shallower and the deeper half of the samples apart.
        published: The paper's figures, by method, metric and test.
        paper_samples_seen: By the paper's networks in training, counting repeats.
        analyses: Real recordings, in place of `tests`.
        real: By label, real recordings under `data=`, after `tests`: the file of a table for
            `evaluate_recordings`, or its rows. A row's `file` may be a pattern.
        tasks: With these it is a leaderboard: each of `tests` gives a head, and each task joins it.
        tune: On a leaderboard, each solver's options to choose among on validation samples.
        checks: Of `esi_jax.checks`, on the public data under `data=`, in place of `tests`.
        joined: The networks of `networks=`, which take the first one's head, samples and length.
    """

    title: str
    source: str | None = None
    networks: Mapping[str, Line] = field(default_factory=dict)
    solvers: Sequence[str] = ()
    tests: Mapping[str, Line] = field(default_factory=dict)
    sweep: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    metrics: Sequence[str] = ("rmse",)
    against: str | None = None
    samples: int | None = None
    seeds: int | Sequence[int] = 1
    halves: bool = False
    published: Mapping[str, Any] = field(default_factory=dict)
    paper_samples_seen: int | None = None
    analyses: Mapping[str, Any] = field(default_factory=dict)
    real: Mapping[str, Any] = field(default_factory=dict)
    joined: Sequence[str] = ()
    tasks: Mapping[str, Line] = field(default_factory=dict)
    tune: Mapping[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)
    checks: Sequence[str] = ()

    def __post_init__(self) -> None:
        for key in ("networks", "tests", "tasks"):
            lines = getattr(self, key)
            require(
                isinstance(lines, Mapping)
                and all(isinstance(x, str | list) for x in lines.values()),
                f"a study's {key} must give each label a line of arguments, as in "
                "`mine: simulator=erp head.n_sources=256`",
            )
        require(
            isinstance(self.sweep, Mapping)
            and all(isinstance(values, list) and values for values in self.sweep.values()),
            "a study's sweep must give each key a list, as in `model.hidden: [32, 64]`",
        )
        require(self.networks or not self.sweep, "the study has a sweep, but no networks")
        require(self.tests or self.analyses or self.checks, "the study has no tests")
        require(self.tasks or not self.tune, "a study's tune needs tasks, on which to choose")
        if self.samples is not None:
            require_count("a study's samples", self.samples, minimum=2)

    @property
    def columns(self) -> list[str]:
        """The metrics, as the tables name them."""
        return [name_of(metric) for metric in listed_metrics(self.metrics)]


class Report(NamedTuple):
    """`tables` become CSV files, and `for_latex` LaTeX ones with their `notes`."""

    tables: dict[str, Rows]
    sections: list[Section]
    figure: Figure | None = None
    for_latex: Mapping[str, Rows] = {}
    notes: Mapping[str, str] = {}


class Training(NamedTuple):
    """`variant` is the label that all seeds of a network share."""

    variant: str
    config: Config
    work: Work


class Plan(NamedTuple):
    """The trainings come first, and `report` reads what all the jobs have written."""

    trainings: list[Training]
    evaluations: list[Work]
    report: Callable[[], Report]


def read_study(settings: Config) -> Study:
    """Return the study with the user's `methods` and `networks`, cut down to those in `only`."""
    study = call(Study, **{k: x for k, x in settings["experiment"].items() if x is not None})
    networks, own = _swept(study), as_list(settings["methods"])
    joined = as_list(settings["networks"])
    solvers = list(dict.fromkeys([*own, *as_list(study.solvers)]))
    clashes = [name for name in solvers if name in networks or name in joined]
    require(not clashes, f"the study has a network named {some(clashes)}; write ./NAME for a run")
    clashes = [name for name in joined if name in networks]
    require(not clashes, f"the study already has a network named {some(clashes)}")
    networks |= {line: f"model={line.removeprefix('model=')}" for line in joined}
    if study.against is not None:
        require_choice("method under against", study.against, [*networks, *solvers])
    if settings["only"] is not None:
        only = as_list(settings["only"])
        only = [x for name in only for x in (solvers if name == "solvers" else [name])]
        require(only, "only= lists no method")
        for name in only:
            require_choice("method under only=", name, [*networks, *solvers])
        networks = {name: line for name, line in networks.items() if name in only}
        solvers = [name for name in solvers if name in only]
    require(networks or solvers, "the study has neither networks nor solvers")
    return replace(study, networks=networks, solvers=solvers, sweep={}, joined=joined)


def _swept(study: Study) -> dict[str, Line]:
    """Return each network's line with each combination of the values under `sweep`."""
    if not study.sweep:
        return {str(label): line for label, line in study.networks.items()}
    ends = [key.rpartition(".")[2] for key in study.sweep]
    names = ends if len(set(ends)) == len(ends) else list(study.sweep)
    networks: dict[str, Line] = {}
    for label, *values in itertools.product(study.networks, *study.sweep.values()):
        texts = [x if isinstance(x, str) else json.dumps(x, separators=(",", ":")) for x in values]
        shown = ", ".join([str(label), *map("{}={}".format, names, texts)])
        networks[shown] = [*words(study.networks[label]), *map("{}={}".format, study.sweep, texts)]
    return networks


def words(line: Line) -> list[str]:
    """Return a line's arguments, as a shell would split it."""
    try:
        return shlex.split(line) if isinstance(line, str) else list(map(str, line))
    except ValueError as error:
        raise InputError(f"cannot split {line!r} into arguments: {error}") from error


def composed(command: str, arguments: list[str], settings: Config) -> Config:
    """Return a line's config, on the user's own head unless the line names one."""
    keys, arguments = keys_of(arguments), quoted(arguments)
    try:
        own = config.load(command, arguments)
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, command, arguments) from None
    return own | {key: settings[key] for key in OWN_HEAD if key not in keys}


def require_unset(arguments: Sequence[str], reserved: Sequence[str]) -> None:
    taken = [key for key in keys_of(arguments) if key in reserved or key.startswith("hydra")]
    require(not taken, f"the study itself sets {some(taken)}; leave that out of its lines")


def training_seeds(study: Study, settings: Config) -> list[int]:
    """Return the seeds, from a list or from a count that starts at `seed`."""
    seeds = settings["seeds"]
    if seeds is None:
        seeds = 1 if settings["budget"]["brief"] else study.seeds
    if not isinstance(seeds, list):
        require_count("seeds", seeds, maximum=MOST_SEEDS)
        require_count("seed", settings["seed"], minimum=0)
        return list(range(settings["seed"], settings["seed"] + seeds))
    for seed in seeds:
        require_count("each of seeds", seed, minimum=0)
    require(
        seeds and len(set(seeds)) == len(seeds), f"seeds= must list each seed once, got {seeds}"
    )
    return seeds


def training_config(recipe: Line, settings: Config, seed: int) -> Config:
    require(
        isinstance(settings["train_with"], list),
        "train_with must be a list of quoted arguments, as in \"train_with=['train.steps=100']\"",
    )
    arguments = [*words(recipe), *map(str, settings["train_with"])]
    require_unset(arguments, ["seed", "out"])
    epochs = [float(a.removeprefix("epochs=")) for a in arguments if a.startswith("epochs=")]
    arguments = [a for a in arguments if not a.startswith("epochs=")]
    run: Config = composed("train", arguments, settings) | {"seed": seed}
    if epochs and "train.steps" not in keys_of(settings["train_with"]):
        options = run["train"]
        require(options["dataset_size"], "epochs= needs train.dataset_size")
        options["steps"] = math.ceil(epochs[-1] * options["dataset_size"] / options["batch_size"])
    return run


def first_recipe(settings: Config) -> Config | None:
    """Return the config of the study's own first network, even if `only=` leaves that out."""
    study = read_study(settings | {"only": None})
    lines = [line for label, line in study.networks.items() if label not in study.joined]
    return training_config(lines[0], settings, 0) if lines else None


def network_config(study: Study, label: str, settings: Config) -> Config:
    """Return a network's config at seed 0. One that joins a study gets that study's data."""
    line = study.networks[label]
    run = training_config(line, settings, 0)
    first = first_recipe(settings) if label in study.joined else None
    if not first:
        return run
    keys = keys_of(words(line))
    for group in ("head", "simulator"):
        if not any(key.startswith(group) for key in keys):
            run[group] = first[group]
    shared = ("steps", "batch_size", "dataset_size", "validation_samples", "test_samples")
    run["train"] |= {key: first["train"][key] for key in shared if f"train.{key}" not in keys}
    return run | {"wandb": run["wandb"] if "wandb.mode" in keys else first["wandb"]}


def folder_name(settings: Config) -> str:
    return fingerprint(json.dumps(as_first_released(settings), sort_keys=True))[:10]


def training(variant: str, run: Config, seed: int, runs: Path) -> Training:
    """Return the job of one seed, whose folder is named by all that its weights depend on."""
    run = run | {"seed": seed}
    flat = flatten(as_first_released(run))
    decisive = {key: x for key, x in flat.items() if not key.startswith(INCIDENTAL)}
    network = run["model"]["_target_"].rpartition(".")[2].lower()
    folder, name = runs / f"{network}-{folder_name(decisive)}", f"{variant}, seed {seed}"
    # A callback may end a run. Earlier releases left it out of the name, and their runs are kept.
    stored = run_folder.read_config(folder) if run_folder.holds_run(folder) else {}
    if run["callbacks"] and stored.get("callbacks") != run["callbacks"]:
        folder = runs / f"{network}-{folder_name(decisive | {'callbacks': run['callbacks']})}"
    run |= {"wandb": run["wandb"] | {"name": run["wandb"]["name"] or name}}
    work = Work(
        f"Training {name}",
        folder,
        lambda: train.run(run, folder),
        lambda: bool(run_folder.read_outcome(folder)),
        f"{run['train']['steps']:,} steps of {run['train']['batch_size']}",
    )
    return Training(variant, run, work)


def train_stacked(trainings: Sequence[Training]) -> None:
    """Train those that are alike together, and then raise the error of the first that failed."""
    jobs = {one.work.folder: one for one in reversed(trainings)}
    results = train.run_together([train.Request(one.config, where) for where, one in jobs.items()])
    for one, result in zip(jobs.values(), results, strict=True):
        if isinstance(result, EXPECTED):
            raise type(result)(f"{one.work.label}: {one_line(result)}") from result
        if isinstance(result, Exception):
            raise result
