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

        def validation_loss(
            variables: Variables, head: Head, batch: Any, hyperparameters: Hyperparameters
        ) -> Any:
            return trainer.with_hyperparameters(hyperparameters).validation_loss(
                tasks[0].simulator, variables, head, batch
            )

        self._jitted = [jit(functools.partial(steps, task), donate_argnums=0) for task in tasks]
        self._compiled: list[Any] = []
        self._validation_loss = jit(validation_loss)

    def advance(self, state: TrainState, step: int) -> tuple[TrainState, list[float]]:
        """Take steps, up to the next validation or checkpoint. `state` is used up."""
        self._compiled = self._compiled or self._compile(state)
        settings, turn = self._settings, step % len(self._heads)
        pauses = (settings.validate_every, settings.checkpoint_every, settings.steps)
        count = min(self._most, *(every - step % every for every in pauses))
        state, losses = self._compiled[turn](
            state, self._heads[turn], np.int32(count), self._hyperparameters
        )
        return state, np.asarray(losses)[:count].tolist()

    def validate(self, variables: Variables) -> float:
        batches = range(math.ceil(self._settings.validation_samples / self._settings.batch_size))
        losses = [
            self._validation_loss(variables, self._heads[0], b, self._hyperparameters)
            for b in batches
        ]
        return float(np.mean([np.asarray(loss) for loss in losses]))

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
