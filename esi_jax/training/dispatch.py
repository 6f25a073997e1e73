"""A trainer's functions, compiled for its tasks and placed on its devices."""

import functools
import logging
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from esi_jax.head import Head
from esi_jax.models.base import Variables
from esi_jax.simulate import Mixture, Simulator
from esi_jax.training.devices import to_devices
from esi_jax.training.step import Hyperparameters, Trainer, TrainState

log = logging.getLogger(__name__)
# A CPU gains nothing from more; an accelerator would wait for Python between short steps.
STEPS_PER_DISPATCH = {"cpu": 1, "gpu": 10, "tpu": 10}


class Task(NamedTuple):
    """A head, and a simulator prepared for it. Steps take turns; the first task validates."""

    head: Head
    simulator: Simulator | Mixture


class Dispatcher:
    def __init__(self, trainer: Trainer, tasks: Sequence[Task]) -> None:
        self._settings = trainer.settings
        most = self._settings.steps_per_dispatch or STEPS_PER_DISPATCH.get(jax.default_backend(), 1)
        self._most = most if len(tasks) == 1 else 1
        self._heads = [to_devices(task.head, trainer.mesh) for task in tasks]
        everywhere = trainer.mesh and NamedSharding(trainer.mesh, PartitionSpec())
        jit = functools.partial(jax.jit, out_shardings=everywhere) if everywhere else jax.jit
        # Tasks with one simulator and heads of one size share their compiled step.
        kinds = [(id(simulator), _layout(head)) for head, simulator in tasks]
        self._firsts = [kinds.index(kind) for kind in kinds]
        self._hyperparameters = to_devices(trainer.hyperparameters, trainer.mesh)

        def steps(
            task: Task, state: TrainState, head: Head, count: Any, hyperparameters: Hyperparameters
        ) -> Any:
            return trainer.with_hyperparameters(hyperparameters).steps(
                task.simulator, self._most, state, head, count
            )

        def validation(
            variables: Variables, head: Head, batch: Any, hyperparameters: Hyperparameters
        ) -> Any:
            return trainer.with_hyperparameters(hyperparameters).validation(
                tasks[0].simulator, variables, head, batch
            )

        self._jitted = [jit(functools.partial(steps, task), donate_argnums=0) for task in tasks]
        self._compiled: list[Any] = []
        self._validation = jit(validation)

    def advance(self, state: TrainState, step: int) -> tuple[TrainState, list[dict[str, float]]]:
        """Take steps, up to the next validation or checkpoint, and give each one's `Measures`.

        `state` is used up.
        """
        self._compiled = self._compiled or self._compile(state)
        settings, turn = self._settings, step % len(self._heads)
        pauses = (settings.validate_every, settings.checkpoint_every, settings.steps)
        count = min(self._most, *(every - step % every for every in pauses))
        state, measures = self._compiled[turn](
            state, self._heads[turn], np.int32(count), self._hyperparameters
        )
        rows = np.array(jax.device_get(measures)).T[:count].tolist()
        return state, [dict(zip(measures._fields, row, strict=True)) for row in rows]

    def validate(self, variables: Variables) -> dict[str, float]:
        """The means. A metric that no sample has is left out."""
        batches = range(math.ceil(self._settings.validation_samples / self._settings.batch_size))
        rows = jax.device_get(
            [self._validation(variables, self._heads[0], b, self._hyperparameters) for b in batches]
        )
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        means = {"validation_loss": float(columns.pop("validation_loss").mean())}
        known = {name: x[np.isfinite(x)] for name, x in columns.items()}
        return means | {name: float(x.mean()) for name, x in known.items() if x.size}

    def _compile(self, state: TrainState) -> list[Any]:
        distinct = sorted(set(self._firsts))
        if len(distinct) > 1:
            log.info("Compiling a step for each of %d heads", len(distinct))
        with ThreadPoolExecutor(max_workers=2) as pool:
            lowered = (
                self._jitted[n].lower(state, self._heads[n], np.int32(1), self._hyperparameters)
                for n in distinct
            )
            compiled = dict(
                zip(distinct, pool.map(lambda one: one.compile(), lowered), strict=True)
            )
        return [compiled[first] for first in self._firsts]


def _layout(head: Head) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(head)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
