"""The one training loop. Every host runs it; only the first has a folder to write in."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from esi_jax.head import Head
from esi_jax.models.base import Variables
from esi_jax.runs import checkpoints
from esi_jax.runs.checkpoints import Checkpoint, Progress
from esi_jax.support.compiling import jit_for_one_use
from esi_jax.support.errors import DivergenceError
from esi_jax.training import devices
from esi_jax.training.dispatch import Dispatcher, Task
from esi_jax.training.step import Hyperparameters, Settings, Trainer, TrainState
from esi_jax.training.tracking import Tracker

log = logging.getLogger(__name__)
LOG_EVERY = 10


def fit(
    trainer: Trainer,
    tasks: Sequence[Task],
    folder: Path | None,
    tracker: Tracker,
    start_from: Variables | None,
    must_stop: Callable[[], bool],
    show_progress: bool,
) -> Checkpoint:
    """Train from any checkpoint in `folder`, until the run is finished or `must_stop`."""
    settings, dispatcher = trainer.settings, Dispatcher(trainer, tasks)
    with checkpoints.manager(folder) if folder else contextlib.nullcontext() as manager:
        latest, best, progress, interrupted = _start(trainer, tasks[0], manager, start_from)
        state, step = devices.to_devices(latest, trainer.mesh), int(latest.step)
        saved, began = step, time.perf_counter() - progress.seconds
        tracker.rewind(step)
        losses: list[float] = []
        done = _is_finished(settings, step, progress)
        with tqdm(
            total=settings.steps,
            initial=step,
            unit="step",
            mininterval=1,
            disable=not show_progress,
        ) as bar:
            while not done:
                state, new_losses = dispatcher.advance(state, step)
                step += len(new_losses)
                losses += new_losses
                bar.update(len(new_losses))
                row = {"step": step, "loss": float(np.mean(losses))}
                if step % settings.validate_every == 0 or step == settings.steps:
                    row["validation_loss"] = dispatcher.validate(state.variables)
                    progress = _after_validation(progress, row["validation_loss"], step)
                    if progress.best_step == step:
                        best = devices.to_host(state.variables)
                _require_finite(list(row.values()), step, saved if folder else 0)
                interrupted = must_stop()
                done = interrupted or _is_finished(settings, step, progress)
                if saving := done or step % settings.checkpoint_every == 0:
                    latest = devices.to_host(state)
                    _require_finite(latest, step, saved if folder else 0)
                due = step % LOG_EVERY == 0 or len(losses) >= LOG_EVERY
                if saving or due or "validation_loss" in row:
                    tracker.log(row)
                    bar.set_postfix(loss=f"{row['loss']:.4g}", refresh=False)
                    losses.clear()
                if saving:
                    best, saved = best if progress.best_step else latest.variables, step
                    progress = progress._replace(seconds=time.perf_counter() - began)
                    if manager:
                        checkpoints.save(manager, Checkpoint(latest, best, progress))
    return Checkpoint(latest, best, progress, interrupted)


def _is_finished(settings: Settings, step: int, progress: Progress) -> bool:
    patience = settings.patience or math.inf
    return step >= settings.steps or progress.validations_since_best >= patience


def _start(trainer: Trainer, task: Task, manager: Any, start_from: Variables | None) -> Checkpoint:
    def initial(head: Head, hyperparameters: Hyperparameters) -> TrainState:
        return trainer.with_hyperparameters(hyperparameters).initial_state(
            head, task.simulator.n_times
        )

    if manager and manager.latest_step() is not None:
        log.info("Continuing from step %d", manager.latest_step())
        start = checkpoints.restore(
            manager, jax.eval_shape(initial, task.head, trainer.hyperparameters)
        )
    else:
        state = jit_for_one_use(initial)(task.head, trainer.hyperparameters)
        # Constants are computed from the head, which may be another one now.
        learned = {name: tree for name, tree in (start_from or {}).items() if name != "constants"}
        state = devices.to_host(state._replace(variables=state.variables | learned))
        start = Checkpoint(state, state.variables, Progress())
    latest, best, progress = devices.from_first_host(start[:3])
    return Checkpoint(latest, best, Progress(*(np.asarray(value).item() for value in progress)))


def _after_validation(progress: Progress, loss: float, step: int) -> Progress:
    if loss < progress.best_loss:
        return progress._replace(best_loss=loss, best_step=step, validations_since_best=0)
    return progress._replace(validations_since_best=progress.validations_since_best + 1)


def _require_finite(tree: Any, step: int, saved: int) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        kept = f"the checkpoint of step {saved} is kept" if saved else "no checkpoint was written"
        raise DivergenceError(
            f"training diverged at step {step} ({kept}); lower optimizer.learning_rate or set "
            "optimizer.clip_norm"
        )
