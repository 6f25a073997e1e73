"""The one training loop. Every host runs it; only the first has a folder to write in."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from tqdm.auto import tqdm

from esi_jax.models.base import Variables
from esi_jax.runs import checkpoints
from esi_jax.runs.checkpoints import Checkpoint, Progress
from esi_jax.support.errors import DivergenceError
from esi_jax.training import devices
from esi_jax.training.dispatch import Dispatcher, Task
from esi_jax.training.starting import Start, first_checkpoint
from esi_jax.training.step import Settings, Trainer, TrainState
from esi_jax.training.tracking import Tracker

log = logging.getLogger(__name__)
LOG_EVERY = 10
PROFILED_DISPATCHES = range(1, 6)  # the first one compiles
Row = dict[str, float]


class Controls(NamedTuple):
    """How a caller watches and steers the loop.

    Attributes:
        must_stop: Asked between steps. If it says yes, the run saves and returns, unfinished.
        validated: Gets the variables and the row of each validation, to which it may add. If it
            says yes, the run is finished.
        schedule: The learning rate at a step, if it is known.
    """

    must_stop: Callable[[], bool]
    validated: Callable[[Variables, Row], bool]
    schedule: Callable[[int], Any] | None
    show_progress: bool


def fit(
    trainer: Trainer,
    tasks: Sequence[Task],
    folder: Path | None,
    tracker: Tracker,
    start: Start,
    controls: Controls,
) -> Checkpoint:
    """Train from any checkpoint in `folder`, until the run is finished or must stop."""
    settings, dispatcher = trainer.settings, Dispatcher(trainer, tasks)
    with contextlib.ExitStack() as stack:
        manager = stack.enter_context(checkpoints.manager(folder)) if folder else None
        latest, best, progress, interrupted = first_checkpoint(trainer, tasks[0], manager, start)
        state, step = devices.to_devices(latest, trainer.mesh), int(latest.step)
        saved = (manager and manager.latest_step()) or 0
        began = time.perf_counter() - progress.seconds
        tracker.rewind(step, start.rows)
        recent: list[Row] = []
        done, dispatches = _is_finished(settings, step, progress), 0
        style: Any = {"unit": "step", "mininterval": 1, "disable": not controls.show_progress}
        bar = stack.enter_context(tqdm(total=settings.steps, initial=step, **style))
        profiling = stack.enter_context(contextlib.ExitStack())
        while not done:
            if settings.profile and folder and dispatches == PROFILED_DISPATCHES.start:
                profiling.enter_context(jax.profiler.trace(folder / "profile", False, True))
            state, measures = dispatcher.advance(state, step)
            if (dispatches := dispatches + 1) == PROFILED_DISPATCHES.stop:
                profiling.close()
            if step == 0:
                _require_finite_start(measures[0])
            step += len(measures)
            recent += measures
            bar.update(len(measures))
            row = {"step": step} | {k: float(np.mean([x[k] for x in recent])) for k in recent[0]}
            if is_validating := step % settings.validate_every == 0 or step == settings.steps:
                variables = trainer.variables_to_use(state)
                row |= dispatcher.validate(variables)
            _require_finite([row["loss"], row.get("validation_loss", 0)], step, saved)
            if is_validating:
                progress = _after_validation(progress, row["validation_loss"], step)
                if progress.best_step == step:
                    best = devices.to_host(variables)
                stops = devices.largest_on_any_host(controls.validated(variables, row))
                progress = progress._replace(stopped_by_callback=bool(stops))
            interrupted = controls.must_stop()
            done = interrupted or _is_finished(settings, step, progress)
            if saving := done or step % settings.checkpoint_every == 0:
                latest = devices.to_host(state)
                _require_finite(latest.variables["params"], step, saved)
            if saving or is_validating or step % LOG_EVERY == 0 or len(recent) >= LOG_EVERY:
                row = {name: value for name, value in row.items() if math.isfinite(value)}
                tracker.log(row | _rate(controls.schedule, state, step))
                bar.set_postfix(loss=f"{row['loss']:.4g}", refresh=False)
                recent.clear()
            if saving:
                best = best if progress.best_step else trainer.variables_to_use(latest)
                progress = progress._replace(seconds=time.perf_counter() - began)
                if manager:
                    checkpoints.save(manager, Checkpoint(latest, best, progress))
                    saved = step
    return Checkpoint(latest, best, progress, interrupted)


def _is_finished(settings: Settings, step: int, progress: Progress) -> bool:
    is_stale = progress.validations_since_best >= (settings.patience or math.inf)
    return step >= settings.steps or is_stale or progress.stopped_by_callback


def _rate(schedule: Callable[[int], Any] | None, state: TrainState, step: int) -> Row:
    """Of the last step. A plain Optax transformation shows it only under `inject_hyperparams`."""
    if schedule:
        return {"learning_rate": float(schedule(step - 1))}
    found = optax.tree.get_all_with_path(
        state.optimizer, "learning_rate", lambda _, value: isinstance(value, jax.Array)
    )
    return {"learning_rate": float(found[0][1])} if len(found) == 1 else {}


def _after_validation(progress: Progress, loss: float, step: int) -> Progress:
    if loss < progress.best_loss:
        return progress._replace(best_loss=loss, best_step=step, validations_since_best=0)
    return progress._replace(validations_since_best=progress.validations_since_best + 1)


def _require_finite_start(first: Mapping[str, float]) -> None:
    if not math.isfinite(first["loss"]):
        raise DivergenceError(
            "the loss is not finite at the first step, before any update; look in the loss, the "
            "network and the simulator for a logarithm of zero or a division by it"
        )
    if not (math.isfinite(first["gradient_norm"]) or math.isfinite(first["update_norm"])):
        raise DivergenceError(
            "the gradient is not finite at the first step, before any update; look in the loss and "
            "the network for a square root or a norm of zero"
        )


def _require_finite(tree: Any, step: int, saved: int) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        kept = f"the checkpoint of step {saved} is kept" if saved else "no checkpoint was written"
        raise DivergenceError(
            f"training diverged at step {step} ({kept}); lower optimizer.learning_rate or set "
            "optimizer.clip_norm"
        )
