"""Apply a built method to a batch of recordings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from esi_jax.runs import traces
from esi_jax.solvers.common import Batched
from esi_jax.support.compiling import jit_for_one_use


class NeedsValues(Exception):
    """A user's method is in NumPy or Python, and cannot be traced."""


def _apply(solver: Partial, batch: jax.Array) -> Any:
    """Solve each recording of a batch. Mostly one at a time, which bounds the memory."""
    with jax.default_matmul_precision("highest"):
        if isinstance(solver.func, Batched):
            return solver.func.solve_batch(batch)
        return jax.lax.map(solver, batch)


_apply_optimised, _apply_unoptimised = jax.jit(_apply), jit_for_one_use(_apply)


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


def apply_once(solver: Partial, batch: Any) -> Any:
    """`apply` for a single use. Where compiled code is kept on disk, LeadNet's trace is too."""
    description = getattr(solver.func, "description", None)
    if description and jax.config.values["jax_compilation_cache_dir"]:
        return traces.call_once(_apply, description, solver, batch)
    try:
        return _apply_unoptimised(solver, batch)
    except NeedsValues:
        return _in_python(solver, batch)


def sources_of(result: Any) -> Any:
    """The estimate alone, from a method that may also report its uncertainty."""
    return getattr(result, "sources", result)
