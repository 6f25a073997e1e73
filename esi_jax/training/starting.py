"""Where a training starts: at its own checkpoint, at the end of another run, or anew."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from esi_jax.head import Head
from esi_jax.models.base import Variables
from esi_jax.runs import checkpoints
from esi_jax.runs import folder as run_folder
from esi_jax.runs.checkpoints import Checkpoint, Progress
from esi_jax.support.compiling import jit_for_one_use
from esi_jax.support.errors import InputError, require
from esi_jax.training import devices
from esi_jax.training.batches import Task
from esi_jax.training.step import Hyperparameters, Trainer, TrainState

log = logging.getLogger(__name__)


class Start(NamedTuple):
    """Another run's weights, or its whole state with its history and the time that it took.

    `layers` names those whose weights came from `init_from`.
    """

    variables: Variables | None = None
    layers: tuple[str, ...] = ()
    state: TrainState | None = None
    rows: Sequence[Mapping[str, float]] = ()
    seconds: float = 0.0


class Starter:
    """Finds the first state of jobs that differ in their `Hyperparameters` alone."""

    def __init__(self, trainer: Trainer, task: Task) -> None:
        def initial(head: Head, values: Hyperparameters, inherited: Variables) -> TrainState:
            own = trainer.with_hyperparameters(values)
            return own.initial_state(head, task.simulator.n_times, inherited)

        self._steps, self._head = trainer.settings.steps, task.head
        self._initial = jit_for_one_use(initial)
        self._shapes = lambda: jax.eval_shape(initial, task.head, trainer.hyperparameters, {})

    def end_of(self, folder: Path) -> Start:
        """Return the end of a stored run, which is to be taken further."""
        require(
            run_folder.read_outcome(folder),
            f"the run in {folder} is not finished; its own command resumes it",
        )
        try:
            latest, _, progress, _ = checkpoints.restore(folder, self._shapes())
        except InputError as error:
            raise InputError(
                f"continue_from={folder} needs that run's model, head, optimiser and train.ema; "
                "init_from= takes its weights alone"
            ) from error
        require(
            self._steps > latest.step,
            f"the run in {folder} has taken {latest.step} steps; train.steps counts those too, so "
            "make it larger",
        )
        rows = run_folder.read_history(folder)
        return Start(latest.variables, (), latest, rows, progress.seconds)

    def first(self, trainer: Trainer, folder: Path | None, start: Start) -> Checkpoint:
        """Return the checkpoint in `folder` or else a new one, the same on every host."""
        if folder and (step := checkpoints.saved_step(folder)):
            log.info("Continuing from step %d", step)
            first = checkpoints.restore(folder, self._shapes())
        else:
            state = start.state or devices.to_host(
                self._initial(self._head, trainer.hyperparameters, start.variables or {})
            )
            first = Checkpoint(state, state.variables, Progress(seconds=start.seconds))
        latest, best, progress = devices.from_first_host(first[:3])
        return Checkpoint(latest, best, Progress(*(np.asarray(value).item() for value in progress)))
