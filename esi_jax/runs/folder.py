"""Claim a run's folder to train in, or open one to use. `docs/formats.md` has the format."""

import json
import logging
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from esi_jax.head.model import HeadModel, Origin, WhitenedHead
from esi_jax.losses import Loss
from esi_jax.models import Network
from esi_jax.runs import checkpoints, older_formats, results
from esi_jax.runs.estimator import estimator_from
from esi_jax.runs.results import FORMAT_VERSION
from esi_jax.runs.run import Clock, Run
from esi_jax.support.errors import require, some
from esi_jax.support.files import (
    content_hash,
    existing,
    fingerprint,
    read_arrays,
    reading,
    write_arrays,
    write_json,
    write_text,
)
from esi_jax.support.provenance import made_by
from esi_jax.support.specs import flatten, own_keys

log = logging.getLogger(__name__)
MANIFEST, CONFIG, HEAD, LOCK = "run.json", "config.yaml", "head.npz", ".lock"
SCORES, OUTCOME, HISTORY = "scores.json", "outcome.json", "history.jsonl"
BEHAVIOUR = "behaviour.json"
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
    "train.validation_metrics",
    "train.profile",
    "test_simulator",
    "callbacks",
)


def format_of(folder: Path) -> int:
    """That in which the run there began; the present one if there is none."""
    return read_manifest(folder)["format_version"] if holds_run(folder) else FORMAT_VERSION


def holds_run(folder: Path) -> bool:
    return (folder / MANIFEST).exists()


def stored_settings(out: str | os.PathLike[str] | None) -> dict[str, Any]:
    """The `train` section of the run in `out`; empty if there is none."""
    folder = None if out is None else Path(out).expanduser()
    return read_config(folder).get("train", {}) if folder and holds_run(folder) else {}


def as_begun(folder: Path, config: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """`config`, with an older release's defaults if these arguments began its run there."""
    if not holds_run(folder):
        return config
    stored, began_with = read_config(folder), read_manifest(folder)["overrides"]
    keys = [override.lstrip("+").partition("=")[0] for override in overrides]
    config = older_formats.paper_recipe_then(stored, config, keys)
    if format_of(folder) > 1:
        return config
    return older_formats.recipe_of_format_1(stored, began_with, config, overrides, INCIDENTAL)


def require_available(folder: Path, config: Mapping[str, Any]) -> None:
    """Refuse a folder that holds anything but a run with these settings and input files."""
    if not holds_run(folder):
        if not (folder / LOCK).exists() or results.holds_result(folder):
            results.require_empty(folder)
        return
    manifest, stored = read_manifest(folder), read_config(folder)
    files, is_older = _named_files(config), manifest["format_version"] < 3
    # A user's own parts are judged by what they compute, where that was recorded.
    names = older_formats.GUESSED_KEYS if is_older else {*own_keys(stored)} & {*own_keys(config)}
    changed = older_formats.changed_keys(stored, config, (*INCIDENTAL, *names))
    remedy = "choose another out="
    if len(changed) == 1 and changed[0].startswith("train.steps "):
        remedy += f", and add continue_from={folder} to train it for longer"
    require(not changed, f"{folder} holds a different run ({some(changed, 3)}); {remedy}")
    require(
        manifest["inputs"] == (older_formats.input_fingerprint if is_older else _hash_of)(files),
        f"{folder} holds a run on other data: an input file has changed; choose another out=",
    )


@contextmanager
def claim(
    folder: Path,
    config: Mapping[str, Any],
    origin: Origin,
    clock: Clock,
    overrides: Sequence[str],
    behaviour: Mapping[str, Any],
    inherited: Sequence[str] = (),
) -> Iterator[str]:
    """Hold `folder` for one process, describe the run in it, and yield the run's id.

    `overrides` are the arguments that made the config, by which a sweep's summary names the run.
    """
    require_available(folder, config)
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        require_available(folder, config)  # which the process before may have changed
        if not holds_run(folder):
            write_json(folder / BEHAVIOUR, behaviour)
            write_text(
                folder / CONFIG, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
            )
            write_head(folder, origin.whitened)
            manifest = {
                "format_version": FORMAT_VERSION,
                "id": uuid.uuid4().hex[:12],
                "inputs": _hash_of(_named_files(config)),
                "overrides": list(overrides),
                "made_by": made_by(),
                "inherited": list(inherited),
            }
            write_json(folder / MANIFEST, manifest | clock._asdict())
        yield str(read_manifest(folder)["id"])


def wait_until_free(folder: Path) -> None:
    if (folder / LOCK).exists() and os.access(folder / LOCK, os.W_OK):
        with _locked(folder):
            pass


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        log.warning("Waiting for another process that is training in %s", folder)
        lock.acquire(poll_interval=1)
    try:
        yield
    finally:
        lock.release()


def note_continuation(folder: Path) -> None:
    """Record what takes a run further, unless it is what did so last."""
    manifest, now = read_manifest(folder), made_by()
    continued = manifest.get("continued_by", [])
    if now != [manifest.get("made_by"), *continued][-1]:
        write_json(folder / MANIFEST, manifest | {"continued_by": [*continued, now]})


def _named_files(config: Mapping[str, Any]) -> list[Path]:
    texts = [x for key, x in sorted(flatten(config).items()) if not key.startswith(INCIDENTAL)]
    return [Path(x) for x in texts if isinstance(x, str) and os.path.isfile(x)]  # noqa: PTH113


def _hash_of(files: Sequence[Path]) -> str:
    return fingerprint(*map(content_hash, files))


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
    if not outcome or outcome["test_samples"] != config["train"]["test_samples"]:
        return None
    return outcome if outcome.get("test_simulator", "") == other_test_simulator(config) else None


def other_test_simulator(config: Mapping[str, Any]) -> str:
    """A hash of the simulator that scores the run, unless that is the one that it learns from."""
    other = config.get("test_simulator")
    return fingerprint(json.dumps(other, sort_keys=True)) if other else ""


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

    Returns:
        The `Run`, which is a `method=` anywhere.

    Example:
        >>> head, network = esi_jax.make_head(n_sources=100), esi_jax.models.CNN1D(filters=8)
        >>> short = {"steps": 2, "test_samples": 2, "progress": False}
        >>> _ = esi_jax.train(network, head=head, simulator="erp", out="run", **short)
        >>> esi_jax.load_run("run").outcome["steps"]
        2
    """
    require(
        isinstance(folder, str | os.PathLike),
        f"load_run takes a run's folder, got {type(folder).__name__}",
    )
    folder = existing(folder, "run folder")
    manifest, config = read_manifest(folder), read_config(folder)
    estimator = estimator_from(config, network, loss)
    clock = Clock(**{name: manifest[name] for name in Clock._fields if name in manifest})
    head = Origin(read_head(folder), regions=config.get("regions")).head()
    like = estimator.variable_shapes(head.bare(), clock.n_times)
    variables = checkpoints.restore_best(folder, like)
    history, outcome = tuple(read_history(folder)), read_outcome(folder) or {}
    stored = {"folder": folder, "outcome": outcome, "seed": config.get("seed")}
    stored["inherited"] = tuple(manifest.get("inherited", ()))
    return Run.of(estimator, variables, head, clock, history, **stored)


def read_history(folder: Path) -> list[dict[str, float]]:
    """Every whole line. A kill can leave the last one cut short."""
    path = folder / HISTORY
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def write_head(folder: Path, head: WhitenedHead) -> None:
    write_arrays(folder / HEAD, head.model.to_arrays() | {"whitener": head.whitener})


def read_head(folder: Path) -> WhitenedHead:
    with reading(folder / HEAD):
        arrays = read_arrays(folder / HEAD)
        return WhitenedHead(HeadModel.from_arrays(arrays), arrays["whitener"])


def read_manifest(folder: Path) -> dict[str, Any]:
    require((folder / MANIFEST).exists(), f"{folder} is not a training run: it has no {MANIFEST}")
    return results.read_manifest(folder, MANIFEST)


def read_config(folder: Path) -> dict[str, Any]:
    with reading(folder / CONFIG):
        return dict(yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8")))
