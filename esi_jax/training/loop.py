"""The one training loop."""

import functools
import logging
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from esi_jax.compiling import jit_for_one_use
from esi_jax.errors import DivergenceError
from esi_jax.head import Head
from esi_jax.models.base import Variables
from esi_jax.simulate import Mixture, Simulator
from esi_jax.training import checkpoints
from esi_jax.training.checkpoints import Checkpoint, Progress
from esi_jax.training.step import Trainer, TrainState
from esi_jax.training.tracking import Tracker

log = logging.getLogger(__name__)
LOG_EVERY = 10


class Task(NamedTuple):
    """A head, and a simulator prepared for it. Steps take turns; the first task validates."""

    head: Head
    simulator: Simulator | Mixture


def fit(
    trainer: Trainer,
    tasks: Sequence[Task],
    folder: Path,
    tracker: Tracker,
    start_from: Variables | None = None,
) -> Checkpoint:
    """Train until the last step or an early stop, continuing from any checkpoint in `folder`."""
    settings = trainer.settings
    steps: list[Any] = [
        jax.jit(functools.partial(trainer.step, t.simulator), donate_argnums=0) for t in tasks
    ]
    validation_loss = jax.jit(functools.partial(trainer.validation_loss, tasks[0].simulator))

    def validate(variables: Variables) -> float:
        batches = range(math.ceil(settings.validation_samples / settings.batch_size))
        return float(np.mean([validation_loss(variables, tasks[0].head, b) for b in batches]))

    with checkpoints.manager(folder) as manager:
        state, best, progress = _start(trainer, tasks[0], manager, start_from)
        step = saved = int(state.step)
        if len(tasks) > 1 and step < settings.steps:
            log.info("Compiling a step for each of %d heads", len(tasks))
            with ThreadPoolExecutor(max_workers=2) as pool:
                lowered = (f.lower(state, task.head) for f, task in zip(steps, tasks, strict=True))
                steps = list(pool.map(lambda one: one.compile(), lowered))
        tracker.rewind(step)
        losses: list[float] = []

        def finished() -> bool:
            patience = settings.patience or math.inf
            return step >= settings.steps or progress.validations_since_best >= patience

        with tqdm(total=settings.steps, initial=step, unit="step", mininterval=1) as bar:
            while not finished():
                turn = step % len(tasks)
                state, loss = steps[turn](state, tasks[turn].head)
                step += 1
                losses.append(float(loss))
                bar.update()
                row = {"step": step, "loss": float(np.mean(losses))}
                if step % settings.validate_every == 0 or step == settings.steps:
                    row["validation_loss"] = validate(state.variables)
                    progress = _after_validation(progress, row["validation_loss"], step)
                    if progress.best_step == step:
                        best = _copy(state.variables)
                saving = step % settings.checkpoint_every == 0 or finished()
                if not np.isfinite(list(row.values())).all() or (saving and not _finite(state)):
                    kept = (
                        f"the checkpoint of step {saved} is kept"
                        if saved
                        else "no checkpoint was due"
                    )
                    raise DivergenceError(
                        f"training diverged at step {step} ({kept}); lower optimizer.learning_rate "
                        "or set optimizer.clip_norm"
                    )
                if saving or step % LOG_EVERY == 0 or "validation_loss" in row:
                    tracker.log(row)
                    bar.set_postfix(loss=f"{row['loss']:.4g}", refresh=False)
                    losses.clear()
                if saving:
                    best = best if progress.best_step else _copy(state.variables)
                    checkpoints.save(manager, Checkpoint(state, best, progress))
                    saved = step
    if step < settings.steps:
        log.info("Stopped early: the validation loss was lowest at step %d", progress.best_step)
    return Checkpoint(state, best, progress)


def _start(trainer: Trainer, task: Task, manager: Any, start_from: Variables | None) -> Checkpoint:
    initial = functools.partial(trainer.initial_state, n_times=task.simulator.n_times)
    if manager.latest_step() is not None:
        log.info("Continuing from step %d", manager.latest_step())
        # Through the host, so that the step is compiled for the same inputs as in a fresh run.
        latest, best, progress = checkpoints.restore(manager, jax.eval_shape(initial, task.head))
        return Checkpoint(_copy(jax.device_get(latest)), _copy(jax.device_get(best)), progress)
    state = jit_for_one_use(initial)(task.head)
    if start_from is not None:
        # Constants are computed from the head, which may be another one now.
        learned = {name: tree for name, tree in start_from.items() if name != "constants"}
        state = state._replace(variables=state.variables | _copy(jax.device_get(learned)))
    return Checkpoint(state, _copy(state.variables), Progress())


def _after_validation(progress: Progress, loss: float, step: int) -> Progress:
    if loss < progress.best_loss:
        return Progress(loss, step, 0)
    return progress._replace(validations_since_best=progress.validations_since_best + 1)


@jax.jit
def _copy(tree: Any) -> Any:
    """The step reuses its input's memory, so whatever must outlive it is copied."""
    return jax.tree.map(jnp.copy, tree)


def _finite(state: TrainState) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.device_get(jax.tree.leaves(state)))
