"""Claim a run's folder to train in, or open one to use. `docs/formats.md` has the format."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from esi_jax.errors import InputError, require, some
from esi_jax.files import (
    existing,
    fingerprint,
    read_arrays,
    reading,
    write_arrays,
    write_json,
    write_text,
)
from esi_jax.head.model import HeadModel, Origin, WhitenedHead
from esi_jax.losses import Loss
from esi_jax.models import Network
from esi_jax.outputs import require_empty
from esi_jax.runs import checkpoints
from esi_jax.runs.estimator import estimator_from
from esi_jax.runs.run import Clock, Run
from esi_jax.specs import changed_keys, flatten

FORMAT_VERSION = 2
MANIFEST, CONFIG, HEAD, LOCK = "run.json", "config.yaml", "head.npz", ".lock"
SCORES, OUTCOME, HISTORY = "scores.json", "outcome.json", "history.jsonl"
# These may change when a run is continued, since the weights do not depend on them.
INCIDENTAL = (
    "out",
    "imports",
    "wandb.",
    "hosts.",
    "model.form",
    "train.checkpoint_every",
    "train.steps_per_dispatch",
    "train.test_samples",
)
RECIPE = ("model", "simulator", "loss", "optimizer", "train")  # what a model's file chooses


def began_in_format_1(folder: Path) -> bool:
    return (folder / MANIFEST).exists() and read_manifest(folder)["format_version"] == 1


def as_begun(folder: Path, config: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """`config`, but with an earlier release's recipe if these same arguments began a run there.

    Defaults improve between releases, and a run must end under those it started with.
    """
    if not (folder / MANIFEST).exists():
        return config
    manifest = read_manifest(folder)

    def decisive(arguments: Sequence[str]) -> list[str]:
        return sorted(a for a in arguments if not a.lstrip("+").startswith((*INCIDENTAL, "hydra")))

    is_older = manifest["format_version"] < FORMAT_VERSION
    if not is_older or decisive(manifest["overrides"]) != decisive(overrides):
        return config
    stored = _read_config(folder)
    recipe = {group: dict(stored[group]) for group in RECIPE}
    for group, key in (name.split(".") for name in INCIDENTAL if name.startswith(RECIPE)):
        if key in recipe[group] and any(a.startswith(f"{group}.{key}=") for a in overrides):
            recipe[group][key] = config[group][key]
    return config | recipe


def require_available(folder: Path, config: Mapping[str, Any]) -> None:
    """Refuse a folder that holds anything but this same run."""
    if (folder / MANIFEST).exists():
        inputs = read_manifest(folder)["inputs"]
        changed = changed_keys(_read_config(folder), config, INCIDENTAL)
        require(
            not changed, f"{folder} holds a different run ({some(changed, 3)}); choose another out="
        )
        require(
            inputs == _input_fingerprint(config),
            f"{folder} holds a run on other data: an input file has changed; choose another out=",
        )
    elif not (folder / LOCK).exists():
        require_empty(folder)


@contextmanager
def claim(
    folder: Path,
    config: Mapping[str, Any],
    origin: Origin,
    clock: Clock,
    overrides: Sequence[str],
) -> Iterator[str]:
    """Hold `folder` for one process, describe the run in it, and yield the run's id.

    `overrides` are the arguments that made the config, by which a sweep's summary names the run.
    """
    require_available(folder, config)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is training in {folder}") from None
    try:
        if not (folder / MANIFEST).exists():
            write_text(
                folder / CONFIG, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
            )
            model, whitener = origin.whitened
            write_arrays(folder / HEAD, model.to_arrays() | {"whitener": whitener})
            manifest = {
                "format_version": FORMAT_VERSION,
                "id": uuid.uuid4().hex[:12],
                "inputs": _input_fingerprint(config),
                "overrides": list(overrides),
            }
            write_json(folder / MANIFEST, manifest | clock._asdict())
        yield str(read_manifest(folder)["id"])
    finally:
        lock.release()


def _input_fingerprint(config: Mapping[str, Any]) -> str:
    """Of the first megabyte and the size of every file that the config names."""
    parts: list[Any] = []
    for key, value in sorted(flatten(config).items()):
        if isinstance(value, str) and not key.startswith(INCIDENTAL) and Path(value).is_file():
            with Path(value).open("rb") as file:
                parts += [file.read(2**20), Path(value).stat().st_size]
    return fingerprint(*parts)


def read_outcome(folder: Path) -> dict[str, Any] | None:
    """How the run ended, or `None` if it has not been trained, scored and reported yet."""
    if not all((folder / name).exists() for name in (OUTCOME, SCORES, "report.html")):
        return None
    with reading(folder / OUTCOME):
        return dict(json.loads((folder / OUTCOME).read_text()))


def finished(folder: Path, config: Mapping[str, Any]) -> dict[str, Any] | None:
    """The outcome, if `folder` holds this run with nothing left to do. Another run is refused."""
    require_available(folder, config)
    outcome = read_outcome(folder)
    return (
        outcome if outcome and outcome["test_samples"] == config["train"]["test_samples"] else None
    )


def load_run(
    folder: str | os.PathLike[str], *, network: Network | None = None, loss: Loss | None = None
) -> Run:
    """Open a run that `train` or `esi-jax train` stored, with its best weights and its history.

    Nothing in the folder is unpickled, imported or executed, so a class of your own must be
    defined or imported first.

    Args:
        folder: The run's `out=`.
        network: Takes the place of the stored one, when that has fields that a file cannot hold.
        loss: Likewise.
    """
    require(
        isinstance(folder, str | os.PathLike),
        f"load_run takes a run's folder, got {type(folder).__name__}",
    )
    folder = existing(folder, "run folder")
    manifest = read_manifest(folder)
    estimator = estimator_from(_read_config(folder), network, loss)
    clock = Clock(**{name: manifest[name] for name in Clock._fields if name in manifest})
    head = Origin(read_head(folder), regions=_read_config(folder).get("regions")).head()
    like = estimator.variable_shapes(head.bare(), clock.n_times)
    variables = checkpoints.restore_best(folder, like)
    history, outcome = tuple(read_history(folder)), read_outcome(folder) or {}
    return Run.of(estimator, variables, head, clock, history, folder=folder, outcome=outcome)


def read_history(folder: Path) -> list[dict[str, float]]:
    """Every whole line. A kill can leave the last one cut short."""
    path = folder / HISTORY
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def read_head(folder: Path) -> WhitenedHead:
    with reading(folder / HEAD):
        arrays = read_arrays(folder / HEAD)
        return WhitenedHead(HeadModel.from_arrays(arrays), arrays["whitener"])


def read_manifest(folder: Path) -> dict[str, Any]:
    require((folder / MANIFEST).exists(), f"{folder} is not a training run: it has no {MANIFEST}")
    with reading(folder / MANIFEST):
        manifest = json.loads((folder / MANIFEST).read_text())
        version = int(manifest["format_version"])
    require(
        version <= FORMAT_VERSION,
        f"{folder} has format {version}, and this release reads up to {FORMAT_VERSION}; upgrade "
        "esi-jax",
    )
    return manifest


def _read_config(folder: Path) -> dict[str, Any]:
    with reading(folder / CONFIG):
        return dict(yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8")))
