"""Orbax checkpoints. Each holds both the latest state and the best weights.

They are written from the host's memory and read into it, so they belong to no set of devices.
"""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from esi_jax.models.base import Variables
from esi_jax.support.errors import InputError, require
from esi_jax.support.trees import with_keys_as_data, with_keys_like

FOLDER = "checkpoints"


class Progress(NamedTuple):
    """What the loop must remember to continue exactly, and the time that it has taken."""

    best_loss: float = math.inf
    best_step: int = 0
    validations_since_best: int = 0
    seconds: float = 0.0
    stopped_by_callback: bool = False

    def after_validation(self, loss: float, step: int) -> "Progress":
        if loss < self.best_loss:
            return self._replace(best_loss=loss, best_step=step, validations_since_best=0)
        return self._replace(validations_since_best=self.validations_since_best + 1)


class Checkpoint(NamedTuple):
    """`latest` is the loop's whole state. `interrupted` is not stored."""

    latest: Any
    best: Variables
    progress: Progress
    interrupted: bool = False


class Saver:
    """Writes a run's checkpoints in the background, one at a time. With no folder it is idle."""

    def __init__(self, folder: Path | None) -> None:
        self._manager = _manager(folder) if folder else None
        self._thread = ThreadPoolExecutor(max_workers=1)
        self._writing: Future[None] | None = None

    def save(self, checkpoint: Checkpoint) -> None:
        self.wait()
        if self._manager:
            self._writing = self._thread.submit(save, self._manager, checkpoint)

    def wait(self) -> int:
        """Return the step of the last whole checkpoint, or 0. A write that failed raises here."""
        writing, self._writing = self._writing, None
        if writing:
            writing.result()
        return (self._manager and self._manager.latest_step()) or 0

    def __enter__(self) -> "Saver":
        return self

    def __exit__(self, *_: Any) -> None:
        with self._manager or nullcontext(), self._thread:
            self.wait()


def _manager(folder: Path, read_only: bool = False) -> ocp.CheckpointManager:
    """Return one that keeps a single checkpoint, and deletes it only once the next is whole."""
    if not read_only:
        (folder / FOLDER).mkdir(exist_ok=True)
    here = jax.process_index()
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1,
        create=False,
        cleanup_tmp_directories=not read_only,
        enable_async_checkpointing=False,
        multiprocessing_options=ocp.options.MultiprocessingOptions(here, {here}),
    )
    alone = options.multiprocessing_options
    handlers = {
        "latest": ocp.StandardCheckpointHandler(multiprocessing_options=alone),
        "best": ocp.StandardCheckpointHandler(multiprocessing_options=alone),
        "progress": ocp.JsonCheckpointHandler(multiprocessing_options=alone),
    }
    return ocp.CheckpointManager(
        folder.absolute() / FOLDER, options=options, item_handlers=handlers
    )


def saved_step(folder: Path) -> int:
    """Return the step of the run's checkpoint, or 0 if it has none."""
    if not (folder / FOLDER).is_dir():
        return 0
    with _manager(folder, read_only=True) as checkpoints:
        return checkpoints.latest_step() or 0


def save(checkpoints: ocp.CheckpointManager, checkpoint: Checkpoint) -> None:
    items = ocp.args.Composite(
        latest=ocp.args.StandardSave(_storable(checkpoint.latest)),
        best=ocp.args.StandardSave(_storable(checkpoint.best)),
        progress=ocp.args.JsonSave(checkpoint.progress._asdict()),
    )
    step, earlier = int(checkpoint.latest.step), checkpoints.latest_step()
    try:
        checkpoints.save(step, args=items, force=True)
    except (OSError, ValueError) as error:  # tensorstore reports a full disk as a ValueError
        kept = f"the checkpoint of step {earlier} is kept" if earlier else "there is no earlier one"
        raise OSError(
            f"cannot save step {step} in {checkpoints.directory}, and {kept}; if the disk is full, "
            f"free some space and run the same command ({_first_line(error)})"
        ) from error


def restore(folder: Path, like: Any) -> Checkpoint:
    """Return the run's newest checkpoint, for a state with the shapes of `like`."""
    with _manager(folder, read_only=True) as checkpoints:
        items = _read(checkpoints, {"latest": like, "best": like.variables})
    return Checkpoint(items["latest"], items["best"], Progress(**items["progress"]))


def restore_best(folder: Path, like: Variables) -> Variables:
    """Return the weights with the lowest validation loss of the run in `folder`."""
    unfinished = f"{folder} has no checkpoint yet; run its train command again to continue it"
    require((folder / FOLDER).is_dir(), unfinished)
    with _manager(folder, read_only=True) as checkpoints:
        require(checkpoints.latest_step() is not None, unfinished)
        return jax.device_put(_read(checkpoints, {"best": like})["best"])


def _read(checkpoints: ocp.CheckpointManager, shapes: dict[str, Any]) -> Any:
    plain = zeros_like(shapes)
    empty = _storable(plain)
    wanted = {name: ocp.args.StandardRestore(tree) for name, tree in empty.items()}
    try:
        items = checkpoints.restore(
            checkpoints.latest_step(),
            args=ocp.args.Composite(progress=ocp.args.JsonRestore(), **wanted),
        )
        if jax.tree.map(np.shape, {n: items[n] for n in empty}) != jax.tree.map(np.shape, empty):
            raise ValueError("its weights have other shapes")
    except Exception as error:  # orbax and tensorstore raise bare `Exception`s too
        raise InputError(
            f"the checkpoint in {checkpoints.directory} is damaged, or does not fit this model and "
            f"head ({_first_line(error)})"
        ) from error
    arrays = jax.tree.map(lambda x, y: y if x.size else x, plain, {n: items[n] for n in plain})
    return with_keys_like(arrays, shapes) | {"progress": items["progress"]}


def zeros_like(shapes: Any) -> Any:
    """Return NumPy's zeros of these shapes, with a random key as its plain numbers."""
    return jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(with_keys_as_data, shapes)
    )


def _storable(tree: Any) -> Any:
    """Return the tree with one zero in place of each empty array, which orbax refuses."""
    return jax.tree.map(
        lambda x: x if np.size(x) else np.zeros(1, x.dtype), with_keys_as_data(tree)
    )


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200]
