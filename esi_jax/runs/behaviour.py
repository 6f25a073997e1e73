"""What a piece of JAX code computes on fixed inputs, in a few numbers that a folder can keep."""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from esi_jax.head import Head
from esi_jax.models.calling import state_names
from esi_jax.runs.estimator import Estimator
from esi_jax.support.compiling import compiled_for_one_use, exact
from esi_jax.support.files import fingerprint
from esi_jax.support.specs import is_ours
from esi_jax.support.trees import with_keys_as_data

log = logging.getLogger(__name__)
TOLERANCE, HEAD_TOLERANCE = 1e-3, 1e-4  # above the differences between processors and devices
SAMPLES = 4
_MOST_NUMBERS = 16  # a larger constant is an array of data
_SIGNS = np.random.RandomState(0).choice([-1.0, 1.0], 4099)  # NumPy keeps this stream fixed
Sketch = list[float]


class Behaviour(NamedTuple):
    """What a part of a run computes.

    Attributes:
        outputs: A sketch of each of its results for fixed inputs.
        operations: A hash of its traced operations and arrays, in which no name counts.
        numbers: A hash of the numbers in that trace, which may act too rarely to show.
        recipe: For a head, a hash of the settings that built it, if they are known.
    """

    outputs: list[Sketch]
    operations: str = ""
    numbers: str = ""
    recipe: str = ""
    tolerance: float = TOLERANCE


@dataclass(frozen=True)
class Probe:
    """A function on fixed inputs, which is traced, compiled and run only when that is needed."""

    function: Callable[..., Any]
    arguments: Callable[[], tuple[Any, ...]]
    sketched: int | None = None  # how many of its results count

    @functools.cached_property
    def _traced(self) -> jax.stages.Traced:
        return jax.jit(exact(self.function)).trace(*self.arguments())

    @functools.cached_property
    def compiled(self) -> Any:
        return compiled_for_one_use(self._traced)

    @functools.cached_property
    def results(self) -> Any:
        return self.compiled(*self.arguments())

    @property
    def program(self) -> tuple[str, str]:
        """Its `operations` and its `numbers`."""
        operations, numbers = [], []
        for item in _contents(self._traced.jaxpr):
            if isinstance(item, str) or item.size > _MOST_NUMBERS:
                operations.append(item)
            else:
                numbers += [f"{number:.5g}" for number in item.ravel().tolist()]
        return fingerprint(*operations), fingerprint(" ".join(numbers))

    def behaviour(self) -> Behaviour:
        return Behaviour([sketch(x) for x in self.results[: self.sketched]], *self.program)


def _contents(jaxpr: Any) -> Iterator[Any]:
    """Yield the name of each operation of a trace, and each constant as an array."""
    constants = list(getattr(jaxpr, "consts", ()))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        constants += [x.val for x in equation.invars if hasattr(x, "val")]
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from _contents(inner) if hasattr(inner, "eqns") else ()
    yield from map(np.asarray, with_keys_as_data(constants))


def attempt(run: Callable[[], Behaviour]) -> Behaviour | None:
    """Return what `run` does, or `None` if it fails."""
    try:
        return run()
    except Exception as error:  # a user's code may fail in any way on inputs that it never meets
        log.debug("A part could not be run by itself: %s", error)
        return None


def sketch(tree: Any) -> Sketch:
    """Return the count, the norm and a few random projections of all the numbers in a pytree."""
    leaves = (
        np.stack([x.real, x.imag]) if np.iscomplexobj(x) else x for x in jax.tree.leaves(tree)
    )
    values = np.concatenate([[], *(np.asarray(x, float).ravel() for x in leaves)])
    values = np.nan_to_num(values, posinf=0, neginf=0) * np.resize(_SIGNS, len(values))
    return [len(values), float(np.linalg.norm(values)), *(values[n::7].sum() for n in range(7))]


def agree(old: Sequence[Sketch], new: Sequence[Sketch], tolerance: float = TOLERANCE) -> bool:
    return len(old) == len(new) and all(
        a[0] == b[0] and np.linalg.norm(np.subtract(a, b)) <= tolerance * (a[1] + b[1]) / 2
        for a, b in zip(old, new, strict=True)
    )


def fixed_like(tree: Any, size: float) -> Any:
    """Return random numbers of the tree's shapes, which no release of JAX changes."""
    stream = np.random.RandomState(0)
    return jax.tree.map(
        lambda x: np.asarray(
            size * stream.standard_normal(x.shape), "F" if jnp.iscomplexobj(x) else "f"
        ),
        tree,
    )


def head_behaviour(heads: Sequence[Head], recipe: str = "") -> Behaviour:
    """Return sketches of their lead fields and geometry, and of those that generate their data."""
    leaves = jax.tree.leaves([head.replace(axes=None) for head in heads])  # type: ignore[attr-defined]
    outputs = [sketch(leaf) for leaf in leaves if leaf.dtype.kind == "f"]
    return Behaviour(outputs, recipe=recipe, tolerance=HEAD_TOLERANCE)


@functools.cache
def random_numbers() -> Sketch:
    """Return a sketch that changes when JAX or Flax draw other numbers from the same key."""

    def draw(key: jax.Array) -> Any:
        return nn.Dense(2).init(key, jnp.ones(2)), jax.random.uniform(key, (4,))

    return sketch(Probe(draw, lambda: (jax.random.key(0),)).results)


def network_probe(estimator: Estimator, head: Head, n_times: int) -> Probe:
    """Return its first weights, and its outputs at others, since a layer at zero hides all."""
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

        def total(params: Any) -> Any:
            return sum(jnp.real(x).sum() for x in jax.tree.leaves(output(params, True)[0]))

        if is_ours(network):  # it only feeds a user's loss
            return output(params, True)
        in_use, slope = output(params, False)[0], jax.grad(total)(params)
        return *output(params, True), with_keys_as_data(first), in_use, slope

    def arguments() -> tuple[Any, ...]:
        offsets = fixed_like(estimator.variable_shapes(head, n_times)["params"], 0.1)
        sensors = fixed_like(np.empty((SAMPLES, head.n_channels, n_times)), 1.0)
        return jax.random.key(0), offsets, sensors, head

    return Probe(apply, functools.cache(arguments))
