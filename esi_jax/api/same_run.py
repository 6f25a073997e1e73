"""The record of a training and of its closing scores, and what follows when one differs."""

import json
from pathlib import Path

import jax

from esi_jax.api.heads import INPUTS
from esi_jax.api.setting_up import Data, Training
from esi_jax.head import Head
from esi_jax.head.model import Origin
from esi_jax.recordings.input_files import option_files
from esi_jax.runs import folder as run_folder
from esi_jax.runs import older_runs
from esi_jax.runs.behaviour import Behaviour, head_behaviour, random_numbers
from esi_jax.runs.older_formats import as_first_released
from esi_jax.runs.record import INCIDENTAL, Record, Verdict, compare, libraries_of
from esi_jax.support.errors import require, some
from esi_jax.support.files import content_hash, fingerprint
from esi_jax.support.keywords import given
from esi_jax.support.notes import announce
from esi_jax.support.own_code import code_hash
from esi_jax.support.provenance import made_by, source_hash
from esi_jax.support.specs import Config, describe, flatten, is_ours
from esi_jax.support.trees import with_keys_as_data
from esi_jax.training.probes import probe
from esi_jax.training.starting import Start

HEADS, OWN_CODE = ("head", "true head"), "copy of esi-jax"


def training_record(training: Training, data: Data, head: Head, start: Start) -> Record:
    """Return it from the objects, so that the command and Python agree. `head` is as asked for."""
    trainer, config = training.trainer, training.recorded
    settings = {
        "model": trainer.estimator.network,
        "loss": trainer.estimator.loss,
        "optimizer": training.optimizer,
        "simulator": data.simulator,
        "train": vars(trainer.settings),
        "seed": trainer.seed,
        "extra_heads": [task.simulator.n_times for task in data.tasks[1:]],
    }
    weights = jax.tree.leaves(with_keys_as_data(start.variables))
    files = _files({key: x for key, x in flatten(config).items() if not key.startswith(INCIDENTAL)})
    files["init_from"] = fingerprint(*weights) if weights else ""
    code = {"set of callbacks": fingerprint(*map(code_hash, training.callbacks))}
    code[OWN_CODE] = source_hash()
    others = head_behaviour([task.head for task in data.tasks[1:]], _hash(config["extra_heads"]))
    parts = _heads(head, config) | {"extra_heads": others} | data.probed
    return Record(describe(settings), files, code, parts, libraries_of(made_by()), random_numbers())


def scores_record(training: Training, data: Data) -> Record:
    """Return what the closing scores depend on, beside the run itself."""
    simulator, count = data.test_simulator, training.trainer.settings.test_samples
    settings = describe({"test_samples": count, "simulator": simulator})
    parts = {} if is_ours(simulator) else probe(training.trainer, data.test, ["simulator"])
    return Record(settings, _files(flatten(settings)), {}, parts, libraries_of(made_by()))


def require_same_run(folder: Path, now: Record, config: Config) -> None:
    """Refuse a folder that holds another run, and warn if that cannot be told."""
    changes, doubts = _against(folder, now, config, INCIDENTAL)
    remedy = "choose another out="
    if (
        changes
        and changes[0].startswith("train.steps ")
        and not any(" was " in x for x in changes[1:])
    ):
        remedy += f", and add continue_from={folder} to train it for longer"
    require(not changes, f"{folder} holds a different run ({some(changes, 3)}); {remedy}")
    message = (
        f"Cannot tell whether the run in {folder} had this same {' and '.join(sorted(doubts))}, "
        "since code or a library has changed, or its release kept no record. That run goes on, on "
        "its own head; after a change of yours, choose another out=."
    )
    announce([message] * bool(doubts))


def require_continuable(folder: Path, now: Record, config: Config) -> None:
    """Refuse a state that this training would misread, and warn of all else that differs."""
    # A longer run has another schedule, so only the optimiser's settings and first state count.
    parts = {name: part for name, part in now.parts.items() if name != "optimizer"}
    free = (
        "train.steps",
        "train.valid",
        "train.patience",
        "init_",
        "continue_from",
        "set of callbacks",
    )
    verdict = _against(folder, now._replace(parts=parts), config, (*INCIDENTAL, *free))
    misread = [x for x in verdict.changes if x.startswith(("train.ema ", "optimizer's first"))]
    require(
        not misread,
        f"continue_from={folder} brings its optimiser's state, but {some(misread)}; keep that "
        "run's values, or take its weights alone with init_from=",
    )
    unlike = [*verdict.changes, *(f"{name} may have changed" for name in verdict.doubts)]
    announce([f"This run differs from continue_from={folder}: {some(unlike)}."] * bool(unlike))


def has_scores(folder: Path, now: Record, config: Config) -> bool:
    """Return whether the run is finished, and its closing scores are those that are asked for."""
    if not (outcome := run_folder.read_outcome(folder)):
        return False
    if (then := run_folder.read_record(folder, "scores")) is None:  # earlier releases kept two keys
        asked = {
            "test_samples": now.settings["test_samples"],
            "test_simulator": other_simulator(config),
        }
        then, now = Record({key: outcome.get(key, "") for key in asked}), Record(asked)
    return compare(then, now).is_same


def other_simulator(config: Config) -> str:
    """Return a hash of the simulator that scores a run, unless the run learns from it too."""
    other = config["test_simulator"]
    return fingerprint(json.dumps(other, sort_keys=True)) if other else ""


def _against(folder: Path, now: Record, config: Config, ignored: tuple[str, ...]) -> Verdict:
    if (then := run_folder.read_record(folder, "training")) is None:
        manifest, stored = run_folder.read_manifest(folder), run_folder.read_config(folder)
        then = older_runs.stored_parts(folder, manifest)
        heads = _heads(Origin(run_folder.read_head(folder)).head(), stored)
        then = then._replace(parts=dict(then.parts) | heads)
        then, now = older_runs.comparable(then, manifest, stored, now, config)
    # A release keeps what its parts compute, and so only an edit under one version is in doubt.
    is_upgraded = then.libraries.get("esi-jax") != now.libraries["esi-jax"]
    return compare(then, now, (*ignored, *[OWN_CODE] * is_upgraded))


def _heads(head: Head, config: Config) -> dict[str, Behaviour | None]:
    keys = given({key: config.get(key) for key in ("head", "recording", *INPUTS)})
    recipe = _hash(keys) if "_target_" in config["head"] else ""
    both = (head_behaviour([one], recipe) for one in (head.as_known(), head))
    return dict(zip(HEADS, both, strict=True))


def _hash(tree: Config) -> str:
    return fingerprint(json.dumps(as_first_released(tree), sort_keys=True))


def _files(flat: Config) -> dict[str, str]:
    """Return one hash for the files of each key, so that moving them changes nothing."""
    named = {key: option_files({key: value}, namesakes=False) for key, value in flat.items()}
    return {key: fingerprint(*map(content_hash, x)) for key, x in named.items() if x}
