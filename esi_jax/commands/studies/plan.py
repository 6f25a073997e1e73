"""What a study's config asks for: the runs to train, and the methods to compare."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from esi_jax.commands import config, train
from esi_jax.runs import folder as run_folder
from esi_jax.runs.older_formats import as_first_released
from esi_jax.support.errors import require, require_choice, require_count, some
from esi_jax.support.files import fingerprint
from esi_jax.support.specs import Config, call, flatten

OWN_HEAD = (
    *("forward", "source_positions", "forward_channels", "electrodes", "electrode_frame"),
    *("regions", "max_gb", "imports"),
)


@dataclass(frozen=True)
class Study:
    """A file of `conf/experiment/`.

    Attributes:
        source: Where in which paper the study is.
        networks: By label, a line of arguments to `train`.
        solvers: Methods that need no training.
        tests: By label, a line of arguments to `evaluate`.
        samples: For each test and level, unless the budget sets fewer.
        seeds: Trainings of each network, unless `seeds=` says otherwise.
        halves: Report the shallower and the deeper half of the samples apart.
        published: The paper's figures, by method, metric and test.
        paper_samples_seen: By the paper's networks in training, counting repeats.
        analyses: Real recordings, in place of `tests`.
        real: By label, real recordings under `data=`, after `tests`: the file of a table for
            `evaluate_recordings`, or its rows. A row's `file` may be a pattern.
    """

    title: str
    source: str
    networks: Mapping[str, str]
    solvers: Sequence[str]
    tests: Mapping[str, str] = field(default_factory=dict)
    metrics: Sequence[str] = ()
    samples: int | None = None
    seeds: int = 1
    halves: bool = False
    published: Mapping[str, Any] = field(default_factory=dict)
    paper_samples_seen: int | None = None
    analyses: Mapping[str, Any] = field(default_factory=dict)
    real: Mapping[str, Any] = field(default_factory=dict)


def read_study(settings: Config) -> Study:
    """The chosen study with the user's `methods`, cut down to those in `only`."""
    study, only, own = dict(settings["experiment"]), settings["only"], settings["methods"] or []
    own = list(map(str, own if isinstance(own, list) else [own]))
    clashes = [name for name in own if name in study["networks"]]
    require(not clashes, f"the study has a network named {some(clashes)}; write ./NAME for a run")
    study["solvers"] = list(dict.fromkeys([*own, *study["solvers"]]))
    if only is not None:
        only = only if isinstance(only, list) else [only]
        require(only, "only= lists no method")
        for name in only:
            require_choice("method under only=", name, [*study["networks"], *study["solvers"]])
        study["networks"] = {name: line for name, line in study["networks"].items() if name in only}
        study["solvers"] = [name for name in study["solvers"] if name in only]
    return call(Study, **study)


def training_seeds(study: Study, settings: Config) -> list[int]:
    """From a list, or from a count that starts at `seed`."""
    seeds = settings["seeds"]
    if seeds is None:
        seeds = 1 if settings["budget"]["brief"] else study.seeds
    if not isinstance(seeds, list):
        require_count("seeds", seeds)
        require_count("seed", settings["seed"], minimum=0)
        return list(range(settings["seed"], settings["seed"] + seeds))
    for seed in seeds:
        require_count("each of seeds", seed, minimum=0)
    require(
        seeds and len(set(seeds)) == len(seeds), f"seeds= must list each seed once, got {seeds}"
    )
    return seeds


def training_config(recipe: str, settings: Config, seed: int) -> Config:
    """The config of a recipe, on the user's own head if there is one."""
    require(
        isinstance(settings["train_with"], list),
        "train_with must be a list of quoted arguments, as in \"train_with=['train.steps=100']\"",
    )
    arguments = [*recipe.split(), f"seed={seed}", *settings["train_with"]]
    epochs = [float(a.removeprefix("epochs=")) for a in arguments if a.startswith("epochs=")]
    run = config.load("train", [a for a in arguments if not a.startswith("epochs=")])
    steps_given = any(argument.startswith("train.steps=") for argument in settings["train_with"])
    if epochs and not steps_given:
        options = run["train"]
        require(options["dataset_size"], "epochs= needs train.dataset_size")
        options["steps"] = math.ceil(epochs[-1] * options["dataset_size"] / options["batch_size"])
    return run | {key: settings[key] for key in OWN_HEAD}


def folder_name(settings: Config) -> str:
    return fingerprint(json.dumps(as_first_released(settings), sort_keys=True))[:10]


def trained(run: Config, runs: Path) -> Path:
    """Train a run unless it is finished. Its folder is named by all that its weights depend on."""
    flat = flatten(as_first_released(run))
    decisive = {key: x for key, x in flat.items() if not key.startswith(run_folder.INCIDENTAL)}
    network = run["model"]["_target_"].rpartition(".")[2].lower()
    folder = runs / f"{network}-{folder_name(decisive)}"
    train.run(run, folder)
    return folder
