"""Where a training starts: at its own checkpoint, at the end of another run, or anew."""

import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from esi_jax.head import Head
from esi_jax.models.base import Variables
from esi_jax.runs import checkpoints
from esi_jax.runs import folder as run_folder
from esi_jax.runs.checkpoints import Checkpoint, Progress
from esi_jax.support.compiling import jit_for_one_use
from esi_jax.support.errors import InputError, require
from esi_jax.support.files import existing
from esi_jax.training import devices
from esi_jax.training.dispatch import Task
from esi_jax.training.step import Hyperparameters, Trainer, TrainState

log = logging.getLogger(__name__)


class Start(NamedTuple):
    """Another run's weights, or its whole state with its history and the time that it took."""

    variables: Variables | None = None
    state: TrainState | None = None
    rows: Sequence[Mapping[str, float]] = ()
    seconds: float = 0.0


def end_of(run: Any, trainer: Trainer, task: Task) -> Start:
    """From a stored run or its folder, which this trainer is to take further."""
    folder = getattr(run, "folder", run)
    require(folder, "continue_from needs a run with out=, whose folder keeps the optimiser's state")
    folder = existing(folder, "continue_from")
    run_folder.read_manifest(folder)
    require(
        run_folder.read_outcome(folder),
        f"the run in {folder} is not finished; its own command resumes it",
    )
    try:
        last = _last_checkpoint(folder, _shapes(trainer, task))
    except InputError as error:
        raise InputError(
            f"continue_from={folder} needs that run's model, head, optimiser and train.ema; "
            "init_from= takes its weights alone"
        ) from error
    require(
        trainer.settings.steps > last.latest.step,
        f"the run in {folder} has taken {last.latest.step} steps; train.steps counts those too, so "
        "make it larger",
    )
    rows = run_folder.read_history(folder)
    return Start(last.latest.variables, last.latest, rows, last.progress.seconds)


def first_checkpoint(trainer: Trainer, task: Task, manager: Any, start: Start) -> Checkpoint:
    """The same on every host."""
    if manager and manager.latest_step() is not None:
        log.info("Continuing from step %d", manager.latest_step())
        first = checkpoints.restore(manager, _shapes(trainer, task))
    else:
        state = start.state or _new_state(trainer, task, start.variables or {})
        first = Checkpoint(state, state.variables, Progress(seconds=start.seconds))
    latest, best, progress = devices.from_first_host(first[:3])
    return Checkpoint(latest, best, Progress(*(np.asarray(value).item() for value in progress)))


def _last_checkpoint(folder: Path, like: TrainState) -> Checkpoint:
    with checkpoints.manager(folder, read_only=True) as manager:
        return checkpoints.restore(manager, like)


def _initial(
    trainer: Trainer,
    n_times: int,
    head: Head,
    hyperparameters: Hyperparameters,
    inherited: Variables | None = None,
) -> TrainState:
    return trainer.with_hyperparameters(hyperparameters).initial_state(head, n_times, inherited)


def _shapes(trainer: Trainer, task: Task) -> TrainState:
    initial = functools.partial(_initial, trainer, task.simulator.n_times)
    return jax.eval_shape(initial, task.head, trainer.hyperparameters)


def _new_state(trainer: Trainer, task: Task, start_from: Variables) -> TrainState:
    initial = functools.partial(_initial, trainer, task.simulator.n_times)
    return devices.to_host(jit_for_one_use(initial)(task.head, trainer.hyperparameters, start_from))
