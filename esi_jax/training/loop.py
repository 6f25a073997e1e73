"""The one training loop, for one job or a stack. Every host runs it."""

import contextlib
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from esi_jax.training import devices
from esi_jax.training.batches import Task
from esi_jax.training.dispatch import Dispatcher, Measured
from esi_jax.training.learner import LOG_EVERY, Learner

AHEAD = 2  # dispatches that the device has before it while an earlier one's measures are read
PROFILED_DISPATCHES = range(1, 6)  # the first one compiles


def fit(
    learners: Sequence[Learner],
    tasks: Sequence[Task],
    must_stop: Callable[[], bool],
    show_progress: bool,
    profile: Path | None,
) -> None:
    """Train jobs that stand at one step, until each is finished, has failed or must stop.

    The loop pauses, and waits for the device, only to validate or to save.
    """
    settings, paused = learners[0].trainer.settings, time.perf_counter()
    dispatcher = Dispatcher([x.trainer for x in learners], tasks, [x.last.latest for x in learners])
    unread: deque[tuple[int, Measured, int]] = deque()
    saved, patience = paused, settings.checkpoint_seconds
    style: Any = {"unit": "step", "mininterval": 1, "disable": not show_progress}
    with (
        tqdm(total=settings.steps, initial=dispatcher.step, **style) as bar,
        contextlib.ExitStack() as profiling,
    ):
        for turn in itertools.takewhile(lambda _: _active(learners), itertools.count()):
            if profile and turn == PROFILED_DISPATCHES.start:
                profiling.enter_context(jax.profiler.trace(profile, False, True))
            measured, count = dispatcher.advance()
            unread.append((step := dispatcher.step, measured, count))
            if profile and turn == PROFILED_DISPATCHES[-1]:
                measured.block_until_ready()
                profiling.close()

            validates = step % settings.validate_every == 0 or step == settings.steps
            saves = step % (settings.checkpoint_every or math.inf) == 0
            # Only where a row is logged anyway, so that the history does not depend on the clock.
            is_due = patience is not None and time.perf_counter() - saved >= patience
            is_due &= validates or step % LOG_EVERY == 0
            stops = False
            if jax.process_count() == 1 or validates or turn % LOG_EVERY == 0:  # hosts must confer
                stops, saves = must_stop(), saves or bool(devices.largest_on_any_host(is_due))
            pauses = validates or saves or stops

            while len(unread) > (0 if pauses else AHEAD):
                at, measured, count = unread.popleft()
                rows = np.asarray(measured)[:, :count]
                for number in _active(learners):
                    with _failing_alone(learners[number]):
                        learners[number].note(at, rows[number], pauses and at == step)
                bar.set_postfix(loss=f"{np.fmin.reduce(rows[:, -1, 0]):.4g}", refresh=False)
                bar.update(count)
            if pauses and (active := _active(learners)):
                scores = dispatcher.validate() if validates else None
                states, now = dispatcher.states(), time.perf_counter()
                seconds = (now - paused) / len(active)
                for number in active:
                    with _failing_alone(learners[number]):
                        own = scores[number] if scores else None
                        learners[number].pause(states[number], own, seconds, saves, stops)
                paused, saved = now, now if saves else saved


def _active(learners: Sequence[Learner]) -> list[int]:
    return [number for number, learner in enumerate(learners) if learner.is_active]


@contextlib.contextmanager
def _failing_alone(learner: Learner) -> Iterator[None]:
    """A job that has ended stays in its stack, where it harms no other, and is no longer read."""
    try:
        yield
    except Exception as error:  # a user's callback may fail in any way
        learner.error = error
