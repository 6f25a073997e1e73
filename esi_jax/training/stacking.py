"""How one job, or several under `vmap`, lie on the devices and take a step.

`Alone` and `Stack` have the same methods. Jobs are the first axis of their measures and scores.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from esi_jax.support.trees import with_keys_as_data, with_keys_like
from esi_jax.training import validation
from esi_jax.training.batches import Batch, Task
from esi_jax.training.devices import to_devices, to_host
from esi_jax.training.step import Hyperparameters, Measures, Trainer, TrainState


class Alone:
    """One job, whose batches the devices share."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self.mesh = trainer, trainer.mesh
        self.values = to_devices(trainer.hyperparameters, self.mesh)

    def place(self, states: Sequence[TrainState]) -> TrainState:
        return to_devices(states[0], self.mesh)

    def collect(self, state: TrainState) -> list[TrainState]:
        return [to_host(state)]

    def program(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    @property
    def sharding(self) -> NamedSharding | None:
        return NamedSharding(self.mesh, PartitionSpec()) if self.mesh else None

    def step(self, state: TrainState, values: Any, task: Task) -> tuple[TrainState, Measures]:
        trainer = self._trainer.with_hyperparameters(values)
        state, measures = trainer.step(task.simulator, state, task.head)
        return state, _as_one_job(measures)

    def validate(self, state: TrainState, values: Any, task: Task, number: Any) -> Any:
        trainer = self._trainer.with_hyperparameters(values)
        batch = validation.held_out(trainer, task, number)
        return _as_one_job(validation.validate(trainer, state, batch, number, task.simulator.sfreq))


class Values(NamedTuple):
    """What differs between a stack's jobs.

    Attributes:
        seeds: Those that occur on each device, one device after another.
        rows: The place of each job's seed among those of its device.
    """

    jobs: Hyperparameters
    seeds: Int[Any, "seeds"]
    rows: Int[Any, "jobs"]


class Stack:
    """Jobs that differ in their `Hyperparameters` alone. Each device takes an equal number.

    Jobs with one seed on one device share their batches. Copies of the last job fill the devices.
    """

    def __init__(self, trainers: Sequence[Trainer]) -> None:
        self._trainer, self._count = trainers[0], len(trainers)
        each = math.ceil(self._count / jax.device_count())
        devices = jax.devices()[: math.ceil(self._count / each)]
        self.mesh = Mesh(np.array(devices), ("jobs",)) if len(devices) > 1 else None
        self._slots = np.minimum(np.arange(each * len(devices)), self._count - 1)
        jobs = self._stacked([trainer.hyperparameters for trainer in trainers])
        found = [np.unique(x, return_inverse=True) for x in jobs.seed.reshape(len(devices), each)]
        most = max(len(seeds) for seeds, _ in found)
        seeds = np.concatenate([np.resize(seeds, most) for seeds, _ in found])
        rows = np.concatenate([rows for _, rows in found]).astype(np.int32)
        self.values = jax.device_put(Values(jobs, seeds, rows), self.sharding)

    def place(self, states: Sequence[TrainState]) -> TrainState:
        plain = jax.device_put(self._stacked(with_keys_as_data(list(states))), self.sharding)
        return with_keys_like(plain, states[0])

    def collect(self, state: TrainState) -> list[TrainState]:
        both = to_host(state)
        return [jax.tree.map(lambda x, n=n: x[n, ...], both) for n in range(self._count)]

    def program(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return `function(state, values, head, number)` as each device runs it on its own jobs."""
        if self.mesh is None:
            return function
        split, whole = PartitionSpec("jobs"), PartitionSpec()
        specs: Any = {"in_specs": (split, split, whole, whole), "out_specs": split}
        return jax.shard_map(function, mesh=self.mesh, check_vma=False, **specs)

    @property
    def sharding(self) -> NamedSharding | None:
        return NamedSharding(self.mesh, PartitionSpec("jobs")) if self.mesh else None

    def step(self, state: TrainState, values: Any, task: Task) -> tuple[TrainState, Measures]:
        def draw(trainer: Trainer) -> Batch:
            return trainer.batch(task.simulator, state.step[0], task.head)

        return self._each(draw, Trainer.learn, state, values)

    def validate(self, state: TrainState, values: Any, task: Task, number: Any) -> Any:
        def use(trainer: Trainer, state: TrainState, batch: Batch) -> Any:
            return validation.validate(trainer, state, batch, number, task.simulator.sfreq)

        return self._each(lambda x: validation.held_out(x, task, number), use, state, values)

    def _each(
        self,
        draw: Callable[[Trainer], Batch],
        use: Callable[[Trainer, TrainState, Batch], Any],
        states: TrainState,
        values: Values,
    ) -> Any:
        """Return `use` of each job, on the batch that `draw` gives once for each seed."""
        # Without dropped channels the head is the same for all, and its products stay plain ones.
        has_own_head = bool(self._trainer.settings.channel_dropout)
        axes: Any = Batch(0, 0, 0 if has_own_head else None)  # type: ignore[arg-type]
        batches = jax.vmap(lambda x: draw(replace(self._trainer, seed=x)), out_axes=axes)(
            values.seeds
        )

        def job(state: TrainState, own: Hyperparameters, row: Any) -> Any:
            def pick(tree: Any) -> Any:
                return jax.tree.map(lambda x: x[row if len(values.seeds) > 1 else 0], tree)

            head = pick(batches.head) if has_own_head else batches.head
            batch = Batch(pick(batches.sensors), pick(batches.sample), head)
            return use(self._trainer.with_hyperparameters(own), state, batch)

        return jax.vmap(job)(states, values.jobs, values.rows)

    def _stacked(self, trees: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves)[self._slots], *trees)


def _as_one_job(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], tree)
