"""The step and the validation of some jobs, compiled for their tasks."""

import functools
import logging
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.training.batches import Task
from esi_jax.training.devices import to_devices
from esi_jax.training.stacking import Alone, Stack
from esi_jax.training.step import Measures, Trainer, TrainState

log = logging.getLogger(__name__)
# A CPU gains nothing from more; an accelerator would wait for Python between short steps.
STEPS_PER_DISPATCH = {"cpu": 1, "gpu": 10, "tpu": 10}
Row = dict[str, float]
Measured = Float[Array, "jobs steps measures"]


class Dispatcher:
    """Holds the state of one job, or of a stack, on the devices."""

    def __init__(
        self, trainers: Sequence[Trainer], tasks: Sequence[Task], states: Sequence[TrainState]
    ) -> None:
        self._layout = Alone(trainers[0]) if len(trainers) == 1 else Stack(trainers)
        self._settings, self._tasks = trainers[0].settings, tasks
        most = self._settings.steps_per_dispatch or STEPS_PER_DISPATCH.get(jax.default_backend(), 1)
        self._most = min(most, self._settings.steps) if len(tasks) == 1 else 1
        self._heads = [to_devices(task.head, self._layout.mesh) for task in tasks]
        self._state, self.step = self._layout.place(states), int(states[0].step)
        self._validation = self._jit(self._validate)

    def advance(self) -> tuple[Measured, int]:
        """Start some steps, up to the next pause, and return their `Measures` and their count.

        It does not wait for the device. Rows of the measures beyond the count are empty.
        """
        settings, turn = self._settings, self.step % len(self._heads)
        pauses = filter(None, (settings.validate_every, settings.checkpoint_every, settings.steps))
        count = min(self._most, *(every - self.step % every for every in pauses))
        self._state, measured = self._compiled[turn](*self._arguments(turn, count))
        self.step += count
        return measured, count

    def states(self) -> list[TrainState]:
        """Return each job's present state, in the host's memory."""
        return self._layout.collect(self._state)

    def validate(self) -> list[Row]:
        """Return each job's mean scores. A metric that no sample has is left out."""
        numbers = range(math.ceil(self._settings.validation_samples / self._settings.batch_size))
        batches = jax.device_get([self._validation(*self._arguments(0, n)) for n in numbers])
        columns = {name: np.array([batch[name] for batch in batches]).T for name in batches[0]}
        rows = []
        for job, losses in enumerate(columns.pop("validation_loss")):
            known = {name: x[job][np.isfinite(x[job])] for name, x in columns.items()}
            means = {name: float(x.mean()) for name, x in known.items() if x.size}
            rows.append({"validation_loss": float(losses.mean())} | means)
        return rows

    def traced(self, turn: int = 0) -> jax.stages.Traced:
        """Return the program that takes the steps of a task."""
        steps = functools.partial(self._steps, self._tasks[turn].simulator)
        return self._jit(steps, donate_argnums=0).trace(*self._arguments(turn, 1))

    @functools.cached_property
    def _compiled(self) -> list[Any]:
        # Tasks with one simulator and heads of one size share their compiled step.
        kinds = [(id(simulator), _shapes(head)) for head, simulator in self._tasks]
        firsts = [kinds.index(kind) for kind in kinds]
        distinct = sorted(set(firsts))
        if len(distinct) > 1:
            log.info("Compiling a step for each of %d heads", len(distinct))
        with ThreadPoolExecutor(max_workers=2) as pool:
            programs = pool.map(lambda x: x.compile(), (self.traced(n).lower() for n in distinct))
            compiled = dict(zip(distinct, programs, strict=True))
        return [compiled[first] for first in firsts]

    def _arguments(self, turn: int, number: int) -> tuple[Any, ...]:
        return self._state, self._layout.values, self._heads[turn], np.int32(number)

    def _jit(self, function: Any, **options: Any) -> Any:
        options |= {"out_shardings": self._layout.sharding} if self._layout.mesh else {}
        return jax.jit(self._layout.program(function), **options)

    def _steps(
        self, simulator: Any, state: TrainState, values: Any, head: Head, count: Any
    ) -> tuple[TrainState, Measured]:
        def once(turn: Any, carried: tuple[TrainState, Measured]) -> tuple[TrainState, Measured]:
            state, measures = self._layout.step(carried[0], values, Task(head, simulator))
            return state, carried[1].at[:, turn].set(jnp.stack(measures, 1))

        start = (state, jnp.zeros((state.step.size, self._most, len(Measures._fields))))
        return once(0, start) if self._most == 1 else jax.lax.fori_loop(0, count, once, start)

    def _validate(self, state: TrainState, values: Any, head: Head, number: Any) -> Any:
        return self._layout.validate(state, values, self._tasks[0]._replace(head=head), number)


def _shapes(head: Head) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(head)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
