"""Claim a run's folder to train in, or open one to use. `docs/formats.md` has the format."""

import json
import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from esi_jax.head.model import Origin, WhitenedHead
from esi_jax.losses import Loss
from esi_jax.models import Network
from esi_jax.runs import checkpoints, results
from esi_jax.runs.behaviour import Probe, attempt, network_probe, random_numbers
from esi_jax.runs.estimator import estimator_from
from esi_jax.runs.older_runs import stored_parts
from esi_jax.runs.record import Record, compare, libraries_of
from esi_jax.runs.results import FORMAT_VERSION
from esi_jax.runs.run import Clock, Run
from esi_jax.support.errors import require
from esi_jax.support.files import (
    existing,
    read_arrays,
    read_json,
    reading,
    write_arrays,
    write_json,
    write_text,
)
from esi_jax.support.notes import announce
from esi_jax.support.provenance import made_by
from esi_jax.support.specs import Config, is_ours

log = logging.getLogger(__name__)
MANIFEST, CONFIG, HEAD, LOCK = "run.json", "config.yaml", "head.npz", ".lock"
SCORES, OUTCOME, HISTORY = "scores.json", "outcome.json", "history.jsonl"
RECORD = "record.json"


def format_of(folder: Path) -> int:
    """Return the format in which the run there began, or the present one if there is none."""
    return read_manifest(folder)["format_version"] if holds_run(folder) else FORMAT_VERSION


def holds_run(folder: Path) -> bool:
    return (folder / MANIFEST).exists()


def require_available(folder: Path) -> None:
    """Refuse a folder that holds anything but a run, or what a killed start has left of one."""
    if not holds_run(folder) and (not (folder / LOCK).exists() or results.holds_result(folder)):
        results.require_empty(folder)


def begin(
    folder: Path, config: Config, origin: Origin, clock: Clock, record: Record, about: Config
) -> None:
    """Describe a new run in a folder that this process has locked. `about` joins its manifest."""
    (folder / RECORD).unlink(missing_ok=True)
    write_record(folder, "training", record)
    write_text(folder / CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    write_head(folder, origin.whitened)
    manifest = {"format_version": FORMAT_VERSION, "id": uuid.uuid4().hex[:12], "made_by": made_by()}
    write_json(folder / MANIFEST, manifest | about | clock._asdict())


def read_record(folder: Path, name: str) -> Record | None:
    """Return that of the run's `training` or its `scores`; `None` if its release kept none."""
    stored = read_json(folder / RECORD).get(name) if (folder / RECORD).exists() else None
    with reading(folder / RECORD):
        return stored and Record.from_json(stored)


def write_record(folder: Path, name: str, record: Record) -> None:
    others = read_json(folder / RECORD) if (folder / RECORD).exists() else {}
    write_json(folder / RECORD, others | {name: record.as_json()})


def wait_until_free(folder: Path) -> None:
    if (folder / LOCK).exists() and os.access(folder / LOCK, os.W_OK):
        with locked(folder):
            pass


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for this process, once any other has left it."""
    folder.mkdir(parents=True, exist_ok=True)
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


def go_on(folder: Path) -> str:
    """Mark the run as unfinished, note what takes it further, and return its id."""
    (folder / OUTCOME).unlink(missing_ok=True)
    manifest, now = read_manifest(folder), made_by()
    continued = manifest.get("continued_by", [])
    if now != [manifest.get("made_by"), *continued][-1]:
        write_json(folder / MANIFEST, manifest | {"continued_by": [*continued, now]})
    return str(manifest["id"])


def read_outcome(folder: Path) -> dict[str, Any] | None:
    """Return how the run ended, or `None` if it has not been trained, scored and reported."""
    if not all((folder / name).exists() for name in (OUTCOME, SCORES, "report.html")):
        return None
    with reading(folder / OUTCOME):
        return dict(json.loads((folder / OUTCOME).read_text()))


def load_run(
    folder: str | os.PathLike[str], *, network: Network | None = None, loss: Loss | None = None
) -> Run:
    """Open a run that `train` or `esi-jax train` stored, with its best weights and its history.

    Nothing in the folder is unpickled, imported or executed, so a class of your own must be
    defined or imported first. If it has been edited since the training, there is a warning.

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
    if not is_ours(estimator.network):
        _warn_if_edited(folder, network_probe(estimator, head.bare(), clock.n_times))
    history, outcome = tuple(read_history(folder)), read_outcome(folder) or {}
    stored = {"folder": folder, "outcome": outcome, "seed": config.get("seed")}
    stored["inherited"] = tuple(manifest.get("inherited", ()))
    return Run.of(estimator, variables, head, clock, history, **stored)


def _warn_if_edited(folder: Path, network: Probe) -> None:
    """Warn if the user's class no longer computes what it did when the run was trained."""
    then = read_record(folder, "training") or stored_parts(folder, read_manifest(folder))
    parts = {"network": attempt(network.behaviour)}
    now = then._replace(parts=parts, libraries=libraries_of(made_by()), draws=random_numbers())
    changes, doubts = compare(then, now)
    if changes or doubts:
        how = "has changed" if changes else "cannot be shown to be unchanged"
        advice = "Its weights may not suit the present code; restore that code, or train again."
        announce([f"The network of the run in {folder} {how} since its training. {advice}"])


def read_history(folder: Path) -> list[dict[str, float]]:
    """Return the rows of all whole lines. A kill can leave the last one cut short."""
    path = folder / HISTORY
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def write_head(folder: Path, head: WhitenedHead) -> None:
    write_arrays(folder / HEAD, head.to_arrays())


def read_head(folder: Path) -> WhitenedHead:
    with reading(folder / HEAD):
        return WhitenedHead.from_arrays(read_arrays(folder / HEAD))


def read_manifest(folder: Path) -> dict[str, Any]:
    require((folder / MANIFEST).exists(), f"{folder} is not a training run: it has no {MANIFEST}")
    return results.read_manifest(folder, MANIFEST)


def read_config(folder: Path) -> dict[str, Any]:
    with reading(folder / CONFIG):
        return dict(yaml.safe_load((folder / CONFIG).read_text(encoding="utf-8")))
