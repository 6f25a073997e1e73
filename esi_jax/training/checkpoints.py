"""Orbax checkpoints. Each holds both the latest state and the best weights."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import orbax.checkpoint as ocp

from esi_jax.errors import InputError, require
from esi_jax.models.base import Variables
from esi_jax.training.step import TrainState


class Progress(NamedTuple):
    """What the loop must remember to continue exactly."""

    best_loss: float = math.inf
    best_step: int = 0
    validations_since_best: int = 0


class Checkpoint(NamedTuple):
    latest: TrainState
    best: Variables
    progress: Progress


def manager(folder: Path, read_only: bool = False) -> ocp.CheckpointManager:
    """Keeps one checkpoint, and deletes it only once the next is whole."""
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1,
        create=not read_only,
        cleanup_tmp_directories=not read_only,
        enable_async_checkpointing=False,
    )
    return ocp.CheckpointManager(folder.absolute() / "checkpoints", options=options)


def save(checkpoints: ocp.CheckpointManager, checkpoint: Checkpoint) -> None:
    items = ocp.args.Composite(
        latest=ocp.args.StandardSave(checkpoint.latest),
        best=ocp.args.StandardSave(checkpoint.best),
        progress=ocp.args.JsonSave(checkpoint.progress._asdict()),
    )
    checkpoints.save(int(checkpoint.latest.step), args=items, force=True)


def restore(checkpoints: ocp.CheckpointManager, like: TrainState) -> Checkpoint:
    """The newest checkpoint, for a state with the shapes of `like`."""
    items = _read(
        checkpoints,
        latest=ocp.args.StandardRestore(_on_this_device(like)),
        best=ocp.args.StandardRestore(_on_this_device(like.variables)),
        progress=ocp.args.JsonRestore(),
    )
    return Checkpoint(items["latest"], items["best"], Progress(**items["progress"]))


def restore_best(folder: Path, like: Variables) -> Variables:
    """The weights with the lowest validation loss of the run in `folder`."""
    unfinished = f"{folder} has no checkpoint yet; run its train command again to continue it"
    require((folder / "checkpoints").is_dir(), unfinished)
    with manager(folder, read_only=True) as checkpoints:
        require(checkpoints.latest_step() is not None, unfinished)
        return _read(checkpoints, best=ocp.args.StandardRestore(_on_this_device(like)))["best"]


def _read(checkpoints: ocp.CheckpointManager, **items: Any) -> Any:
    try:
        return checkpoints.restore(checkpoints.latest_step(), args=ocp.args.Composite(**items))
    except Exception as error:  # orbax and tensorstore raise bare `Exception`s too
        raise InputError(
            f"the checkpoint in {checkpoints.directory} is damaged, or does not fit this model and "
            f"head ({str(error).splitlines()[0][:200]})"
        ) from error


def _on_this_device(tree: Any) -> Any:
    # Without a sharding, orbax would ask for the devices that wrote the checkpoint.
    here = jax.sharding.SingleDeviceSharding(jax.local_devices()[0])
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=here), tree)
