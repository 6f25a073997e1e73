"""Run the user's own parts of a training on fixed inputs, for the run's record."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from esi_jax.head import Head
from esi_jax.runs.behaviour import Behaviour, Probe, attempt, fixed_like, network_probe, sketch
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import Sample, draw_batch
from esi_jax.support.specs import is_ours
from esi_jax.training.any_optimizer import storable
from esi_jax.training.batches import Task
from esi_jax.training.step import Trainer

SAMPLES = 4
FIRST_STEPS, LATER_STEPS = 8, 24
# Clipping shows on large gradients, and weight decay and ε on small ones.
GRADIENT_SIZES = (1e-8, 1e-5, 1e-2, 10.0)
FIRST_STATE = "optimizer's first state"
Probed = dict[str, Behaviour | None]


def probe(trainer: Trainer, task: Task, names: Collection[str]) -> Probed:
    """Return what the parts of these names compute. One that fails on the inputs has `None`."""
    (head, simulator), estimator = task, trainer.estimator
    if is_ours(estimator.network) and hasattr(estimator.network, "form"):  # a resume may change it
        estimator = Estimator(estimator.network.clone(form="literal"), estimator.loss)

    def weights() -> Any:
        return fixed_like(estimator.variable_shapes(head, simulator.n_times)["params"], 0.1)

    samples, outputs = _simulator(task), network_probe(estimator, head, simulator.n_times)
    parts = {
        "simulator": samples.behaviour,
        "network": outputs.behaviour,
        "loss": lambda: _loss(estimator, weights(), outputs.results[0], samples.results, head),
        "optimizer": lambda: _optimizer(trainer, weights()),
        FIRST_STATE: lambda: _first_state(trainer, weights()),
    }
    wanted = [*names, *[FIRST_STATE] * ("optimizer" in names)]
    return {name: attempt(parts[name]) for name in wanted}


def _simulator(task: Task) -> Probe:
    def draw(key: jax.Array, head: Head) -> Any:
        return draw_batch(task.simulator, key, jnp.arange(SAMPLES), head)

    return Probe(draw, lambda: (jax.random.key(0), task.head), sketched=7)


def _loss(estimator: Estimator, weights: Any, output: Any, sample: Sample, head: Head) -> Behaviour:
    loss = estimator.loss

    def evaluate(weights: Any, output: Any, sample: Sample, head: Head) -> Any:
        key = jax.random.key(0)
        first = estimator.initial_variables(key, head, sample.sensors.shape[2])

        def values(output: Any) -> Any:
            return estimator.losses(first | {"params": weights}, key, output, sample, head, False)

        slope = jax.grad(lambda x: values(x).sum(), allow_int=True)(output)
        slope = jax.tree.map(lambda x: 0.0 if x.dtype == jax.float0 else x, slope)
        restored = loss.sources(output, sample.sensors, head)
        return values(output), slope, loss.penalty(weights), restored

    return Probe(evaluate, lambda: (weights, output, sample, estimator.seen(head))).behaviour()


def _first_state(trainer: Trainer, weights: Any) -> Behaviour:
    """Return each number that the state starts with, as under `optax.inject_hyperparams`."""
    state = Probe(storable(trainer.optimizer).init, lambda: (weights,)).results
    return Behaviour([sketch(leaf) for leaf in jax.tree.leaves(state) if not np.ndim(leaf)])


def _optimizer(trainer: Trainer, weights: Any) -> Behaviour:
    """Return its first updates, and then one at each of some later steps, for the schedule."""
    optimizer, gradient = storable(trainer.optimizer), fixed_like(weights, 1.0)

    def update(state: Any, weights: Any, gradient: Any, step: Any, size: Any) -> Any:
        def at_step(path: Any, leaf: Any) -> Any:
            is_count = jax.tree_util.keystr(path).endswith(".count")
            return (
                jnp.where(step < FIRST_STEPS, leaf, step).astype(leaf.dtype) if is_count else leaf
            )

        scaled = jax.tree.map(lambda x: size * (x + jnp.cos(x + step % 7)), gradient)
        extras = {"value": size, "grad": scaled, "value_fn": lambda p: optax.tree.norm(p) ** 2}
        return optimizer.update(scaled, jax.tree.map_with_path(at_step, state), weights, **extras)

    state, updates = Probe(optimizer.init, lambda: (weights,)).results, []
    later = np.linspace(FIRST_STEPS, max(trainer.settings.steps - 1, FIRST_STEPS), LATER_STEPS)
    sizes = np.repeat(np.array(GRADIENT_SIZES, np.float32), FIRST_STEPS // len(GRADIENT_SIZES))
    one = Probe(update, lambda: (state, weights, gradient, np.int32(0), sizes[0]))
    for turn, step in enumerate(np.array([*range(FIRST_STEPS), *later], np.int32)):
        change, state = one.compiled(
            state, weights, gradient, step, sizes[min(turn, len(sizes) - 1)]
        )
        updates.append(sketch(change))
    return Behaviour(updates, *one.program)
