"""Claim a run's folder to train in, or open one to use. `docs/formats.md` has the format."""

import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import yaml
from filelock import FileLock, Timeout

from esi_jax.config import changed_keys, flatten
from esi_jax.errors import InputError, require, some
from esi_jax.files import fingerprint, read_arrays, reading, write_arrays, write_json, write_text
from esi_jax.head import Head
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.models.base import Variables
from esi_jax.outputs import require_empty
from esi_jax.training import checkpoints
from esi_jax.training.estimator import Clock, Estimator, Run, estimator_from

FORMAT_VERSION = 1
MANIFEST, CONFIG, HEAD, LOCK = "run.json", "config.yaml", "head.npz", ".lock"
SCORES, OUTCOME = "scores.json", "outcome.json"
# These may change when a run is continued, since the weights do not depend on them.
INCIDENTAL = (
    "out",
    "wandb.",
    "hosts.",
    "model.form",
    "train.checkpoint_every",
    "train.steps_per_dispatch",
    "train.test_samples",
)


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
    head: WhitenedHead,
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
            write_arrays(folder / HEAD, head.model.to_arrays() | {"whitener": head.whitener})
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


def open_run(folder: Path) -> Run:
    """The best weights of a run. Nothing in the folder is unpickled, imported or executed."""
    manifest, config = read_manifest(folder), _read_config(folder)
    estimator = estimator_from(config)
    clock = Clock(*(manifest[name] for name in Clock._fields))
    head = read_head(folder)
    like = variable_shapes(estimator, head.to_device(), clock.n_times)
    variables = checkpoints.restore_best(folder, like)
    if estimator.network.any_head:
        return Run(estimator, variables, None, None)
    return Run(estimator, variables, head, clock)


def variable_shapes(estimator: Estimator, head: Head, n_times: int) -> Variables:
    return jax.eval_shape(
        lambda h: estimator.initial_variables(jax.random.key(0), h, n_times), head
    )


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
