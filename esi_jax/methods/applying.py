"""Apply a built method to recordings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from esi_jax.head import Head
from esi_jax.methods.record import Method
from esi_jax.solvers.common import Batched
from esi_jax.support.arrays import on_device
from esi_jax.support.compiling import jit_for_one_use, jit_in_little_memory

HOST_UP_TO = 100  # calls, from which compiling pays


class NeedsValues(Exception):
    """A user's method is in NumPy or Python, and cannot be traced."""


def _apply(solver: Partial, batch: jax.Array) -> Any:
    """Solve each recording of a batch. Mostly one at a time, which bounds the memory."""
    with jax.default_matmul_precision("highest"):
        if isinstance(solver.func, Batched):
            return solver.func.solve_batch(batch)
        return jax.lax.map(solver, batch, batch_size=getattr(solver.func, "batch_size", None))


_apply_optimised = jax.jit(_apply)
_SHARED_PROGRAMS = jit_in_little_memory(_apply), jit_for_one_use(_apply)


def _in_python(solver: Partial, batch: Any) -> Any:
    """Not as a callback from compiled code, for which JAX needs a CPU backend beside a GPU's."""
    return jax.tree.map(lambda *each: jnp.asarray(np.stack(each), "f"), *map(solver, batch))


def apply(solver: Partial, batch: Any) -> Any:
    try:
        return _apply_optimised(solver, batch)
    except NeedsValues:
        return _in_python(solver, batch)


def compiled(solver: Partial, batch: Any) -> Callable[[Partial, Any], Any]:
    """`apply` for batches of this shape, ready to be timed."""
    try:
        return _apply_optimised.lower(solver, batch).compile()
    except NeedsValues:
        return _in_python


class Built:
    """A method on one head, which runs in the way that is quickest for the work it is given."""

    def __init__(self, method: Method, head: Head) -> None:
        self._method, self._head = method, head
        if method.on_host is None:
            self._on_device  # noqa: B018, since building it checks its options

    @functools.cached_property
    def _on_device(self) -> Partial:
        return self._method.build(on_device(self._head))

    @functools.cached_property
    def _on_host(self) -> Callable[[np.ndarray], Any]:
        assert self._method.on_host is not None
        return self._method.on_host(self._head)

    @functools.cached_property
    def _programs(self) -> tuple[Callable[..., Any], ...]:
        if jax.tree.leaves(self._on_device):
            return _SHARED_PROGRAMS
        # Its head is a part of its program, which no other can use. So that goes when this does.
        own = functools.partial(_apply)
        return jit_in_little_memory(own), jit_for_one_use(own)

    def __call__(self, sensors: np.ndarray, calls: int) -> Any:
        """Return the result for one recording, of about `calls` of its shape."""
        if self._method.on_host and calls <= HOST_UP_TO:
            return self._on_host(sensors)
        sensors = np.asarray(sensors, np.float32)
        for_many, for_one = self._programs
        try:
            batch = (for_one if calls == 1 else for_many)(self._on_device, sensors[None])
        except NeedsValues:
            batch = _in_python(self._on_device, sensors[None])
        return jax.tree.map(lambda x: np.asarray(x)[0], batch)
