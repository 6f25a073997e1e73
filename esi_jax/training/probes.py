"""Run each part of a training on fixed inputs, so that a later call can be compared with it."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from esi_jax.head import Head
from esi_jax.models.base import Variables
from esi_jax.models.calling import state_names
from esi_jax.runs.behaviour import Behaviour, behaviour_of, sketch
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import Sample, draw_batch
from esi_jax.support.compiling import compiled_for_one_use
from esi_jax.support.files import fingerprint
from esi_jax.support.specs import is_ours
from esi_jax.support.trees import with_keys_as_data
from esi_jax.training.any_optimizer import storable
from esi_jax.training.dispatch import Task
from esi_jax.training.step import Trainer

log = logging.getLogger(__name__)
SAMPLES = 4
FIRST_STEPS, LATER_STEPS = 8, 24
# Clipping shows on large gradients, and weight decay and ε on small ones.
GRADIENT_SIZES = (1e-8, 1e-5, 1e-2, 10.0)
Probed = dict[str, Behaviour | None]


def probe(
    trainer: Trainer, own_optimizer: bool, tasks: Sequence[Task], start_from: Variables | None
) -> Probed:
    """By the name of `train`'s argument. A part that fails on these inputs has `None`."""
    (head, simulator), estimator = tasks[0], trainer.estimator
    if is_ours(estimator.network) and hasattr(estimator.network, "form"):  # it may change
        estimator = Estimator(estimator.network.clone(form="literal"), estimator.loss)
    shapes = estimator.variable_shapes(head, simulator.n_times)
    weights = _like(shapes["params"], 0.1)
    drawn, sample = _attempt(_simulator, simulator, head)
    network, output = _attempt(_network, estimator, weights, head, simulator.n_times)
    # The package's own optimisers treat all weights alike, and one of each kind compiles sooner.
    moved = weights if own_optimizer else _like({"kernel": np.eye(3), "bias": np.ones(3)}, 0.1)
    start = jax.tree.leaves(with_keys_as_data(start_from))
    return {
        "simulator": drawn,
        "network": network,
        "loss": _attempt(_loss, estimator, weights, output, sample, estimator.seen(head))[0],
        "optimizer": _attempt(_optimizer, trainer, moved)[0],
        "extra_heads": Behaviour([x for task in tasks[1:] for x in head_sketches(task.head)]),
        "init_from": Behaviour([], literals=fingerprint(*start) if start else ""),
    }


def head_sketches(head: Head) -> list[list[float]]:
    """Of its lead fields and its geometry, and of those that generate its data."""
    leaves = jax.tree.leaves(head.replace(axes=None))  # type: ignore[attr-defined]
    return [sketch(leaf) for leaf in leaves if leaf.dtype.kind == "f"]


def random_numbers() -> list[float]:
    """A sketch that changes when JAX or Flax draw other numbers from the same key."""

    def draw(key: jax.Array) -> Any:
        return nn.Dense(2).init(key, jnp.ones(2)), jax.random.uniform(key, (4,))

    return sketch(_run(draw, jax.random.key(0))[1])


def _attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Behaviour | None, Any]:
    try:
        return function(*arguments)
    except Exception as error:  # a user's code may fail in any way on inputs that it never meets
        log.debug("%s could not be probed: %s", function.__name__, error)
        return None, None


def _run(function: Callable[..., Any], *arguments: Any) -> tuple[str, Any]:
    program, compiled = compiled_for_one_use(function, *arguments)
    return program, compiled(*arguments)


def _like(tree: Any, size: float) -> Any:
    """Random numbers that no release of JAX changes."""
    stream = np.random.RandomState(0)
    return jax.tree.map(
        lambda x: np.asarray(
            size * stream.standard_normal(x.shape), "F" if jnp.iscomplexobj(x) else "f"
        ),
        tree,
    )


def _simulator(simulator: Any, head: Head) -> tuple[Behaviour, Sample]:
    def draw(key: jax.Array, head: Head) -> Sample:
        return draw_batch(simulator, key, jnp.arange(SAMPLES), head)

    program, sample = _run(draw, jax.random.key(0), head)
    return behaviour_of(sample[:7], program), sample


def _network(estimator: Estimator, offsets: Any, head: Head, n_times: int) -> tuple[Behaviour, Any]:
    """Its first weights, and its outputs at others, since a layer that starts at zero hides all."""
    network = estimator.network

    def apply(key: jax.Array, offsets: Any, sensors: jax.Array, head: Head) -> Any:
        first = estimator.initial_variables(key, head, n_times)
        params = jax.tree.map(lambda x, y: x + y * (x.std() + 0.1), first["params"], offsets)

        def output(params: Any, train: bool) -> Any:
            inputs = (estimator.padded(sensors), network.prepare(estimator.seen(head)), train)
            variables, mutable = first | {"params": params}, state_names(first)
            result, state = estimator.apply(
                variables, key, *inputs, is_noisy=train, mutable=mutable
            )
            return result, {name: x for name, x in state.items() if name == "batch_stats"}

        if is_ours(network):  # its config says the rest, and LeadNet's gradient is slow to compile
            return output(params, True)[0], first["params"]
        total = lambda p: sum(jnp.real(x).sum() for x in jax.tree.leaves(output(p, True)[0]))  # noqa: E731
        return (
            *output(params, True),
            with_keys_as_data(first),
            output(params, False)[0],
            jax.grad(total)(params),
        )

    sensors = _like(np.empty((SAMPLES, head.n_channels, n_times)), 1.0)
    program, outputs = _run(apply, jax.random.key(0), offsets, sensors, head)
    return behaviour_of(outputs, program), outputs[0]


def _loss(
    estimator: Estimator, weights: Any, output: Any, sample: Sample, head: Head
) -> tuple[Behaviour, None]:
    loss = estimator.loss

    def evaluate(weights: Any, output: Any, sample: Sample, head: Head) -> Any:
        key = jax.random.key(0)
        first = estimator.initial_variables(key, head, sample.sensors.shape[2])

        def values(output: Any) -> Any:
            return estimator.losses(first | {"params": weights}, key, output, sample, head, False)

        slope = jax.grad(lambda x: values(x).sum(), allow_int=True)(output)
        slope = jax.tree.map(lambda x: 0.0 if x.dtype == jax.float0 else x, slope)
        return (
            values(output),
            slope,
            loss.penalty(weights),
            loss.sources(output, sample.sensors, head),
        )

    program, outputs = _run(evaluate, weights, output, sample, head)
    return behaviour_of(outputs, program), None


def _optimizer(trainer: Trainer, weights: Any) -> tuple[Behaviour, None]:
    """Its first updates, and then one at each of some later steps, for the schedule."""
    optimizer, gradient = storable(trainer.optimizer), _like(weights, 1.0)

    def update(state: Any, weights: Any, gradient: Any, step: Any, size: Any) -> Any:
        def at_step(path: Any, leaf: Any) -> Any:
            is_count = jax.tree_util.keystr(path).endswith(".count")
            return (
                jnp.where(step < FIRST_STEPS, leaf, step).astype(leaf.dtype) if is_count else leaf
            )

        scaled = jax.tree.map(lambda x: size * (x + jnp.cos(x + step % 7)), gradient)
        extras = {"value": size, "grad": scaled, "value_fn": lambda p: optax.tree.norm(p) ** 2}
        return optimizer.update(scaled, jax.tree.map_with_path(at_step, state), weights, **extras)

    state, updates = _run(optimizer.init, weights)[1], []
    later = np.linspace(FIRST_STEPS, max(trainer.settings.steps - 1, FIRST_STEPS), LATER_STEPS)
    sizes = np.repeat(np.array(GRADIENT_SIZES, np.float32), FIRST_STEPS // len(GRADIENT_SIZES))
    program, compiled = compiled_for_one_use(
        update, state, weights, gradient, np.int32(0), sizes[0]
    )
    for turn, step in enumerate(np.array([*range(FIRST_STEPS), *later], np.int32)):
        change, state = compiled(state, weights, gradient, step, sizes[min(turn, len(sizes) - 1)])
        updates.append(sketch(change))
    return behaviour_of([], program)._replace(outputs=updates), None
