"""The array functions of LeadNet's inference, on JAX's device or in NumPy on the host.

JAX compiles for seconds whenever a shape changes, and each person brings other channels, sources
and samples. NumPy solves one window in a fraction of that time. So the inference is written once,
with `xp = namespace(inputs)` in place of `jax.numpy`, and runs wherever its inputs are.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, special

if TYPE_CHECKING:
    Array = jax.Array
else:
    Array = jax.typing.ArrayLike


def namespace(*trees: Any) -> Any:
    """NumPy's functions, unless one of these holds an array of JAX."""
    has_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return _DEVICE if has_jax else HOST


def on_device(tree: Any) -> Any:
    """In float32, also where JAX is set to allow more."""
    return jax.device_put(jax.tree.map(lambda x: np.float32(x) if x.dtype == float else x, tree))


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


class _Device:
    """`jax.numpy`, and what the inference takes from the rest of JAX."""

    def __init__(self) -> None:
        for name in ("fori_loop", "rsqrt", "scan", "stop_gradient", "top_k"):
            setattr(self, name, getattr(jax.lax, name))
        for name in ("one_hot", "relu", "sigmoid", "softmax"):
            setattr(self, name, getattr(jax.nn, name))
        self.dct = functools.partial(jax.scipy.fft.dct, norm="ortho")
        self.idct = functools.partial(jax.scipy.fft.idct, norm="ortho")
        self.searchsorted = functools.partial(jnp.searchsorted, method="compare_all")
        self.map, self.vmap = jax.lax.map, jax.vmap

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    @staticmethod
    def set_at(array: Any, index: Any, values: Any) -> Any:
        return array.at[index].set(values)

    @staticmethod
    def add_at(array: Any, index: Any, values: Any) -> Any:
        return array.at[index].add(values)


class _Host:
    """The same in NumPy and in float64, whose rounding seldom tips one of LeadNet's choices."""

    def __init__(self) -> None:
        self.dct = functools.partial(fft.dct, norm="ortho")
        self.idct = functools.partial(fft.idct, norm="ortho")
        self.sigmoid, self.softmax = special.expit, special.softmax

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def stop_gradient(tree: Any) -> Any:
        return tree

    @staticmethod
    def rsqrt(values: Any) -> Any:
        return 1 / np.sqrt(values)

    @staticmethod
    def relu(values: Any) -> Any:
        return np.maximum(values, 0)

    @staticmethod
    def top_k(values: Any, count: int) -> tuple[Any, Any]:
        indices = np.argpartition(-values, count - 1)[:count]
        indices = indices[np.argsort(-values[indices])]
        return values[indices], indices

    @staticmethod
    def one_hot(indices: Any, count: int) -> Any:
        return np.eye(count)[indices]

    @staticmethod
    def mean(values: Any, axis: int | None = None, *, where: Any) -> Any:
        """NaN if nothing is chosen, without NumPy's warning."""
        return values.sum(axis, where=where) / where.sum()

    @staticmethod
    def set_at(array: Any, index: Any, values: Any) -> Any:
        array = array.copy()
        array[index] = values
        return array

    @staticmethod
    def add_at(array: Any, index: Any, values: Any) -> Any:
        array = array.copy()
        np.add.at(array, index, values)
        return array

    @staticmethod
    def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arrays: _stacked([function(*row) for row in zip(*arrays, strict=True)])

    def map(self, function: Callable[..., Any], array: Any, batch_size: int) -> Any:
        return self.vmap(function)(array)

    @staticmethod
    def scan(step: Callable[..., Any], carry: Any, length: int) -> tuple[Any, Any]:
        outputs = []
        for _ in range(length):
            carry, output = step(carry, None)
            outputs.append(output)
        return carry, _stacked(outputs)

    @staticmethod
    def fori_loop(start: int, stop: int, step: Callable[..., Any], carry: Any) -> Any:
        for turn in range(start, stop):
            carry = step(np.int64(turn), carry)
        return carry


_DEVICE, HOST = _Device(), _Host()
