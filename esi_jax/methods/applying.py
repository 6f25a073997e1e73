"""Apply a built method to a batch of recordings."""

from typing import Any

import jax
from jax.tree_util import Partial

from esi_jax.runs import traces
from esi_jax.solvers.common import Batched
from esi_jax.support.compiling import jit_for_one_use


def _apply(solver: Partial, batch: jax.Array) -> Any:
    """Solve each recording of a batch. Mostly one at a time, which bounds the memory."""
    with jax.default_matmul_precision("highest"):
        if isinstance(solver.func, Batched):
            return solver.func.solve_batch(batch)
        return jax.lax.map(solver, batch)


apply, _apply_unoptimised = jax.jit(_apply), jit_for_one_use(_apply)


def apply_once(solver: Partial, batch: Any) -> Any:
    """`apply` for a single use. Where compiled code is kept on disk, LeadNet's trace is too."""
    description = getattr(solver.func, "description", None)
    if description and jax.config.values["jax_compilation_cache_dir"]:
        return traces.call_once(_apply, description, solver, batch)
    return _apply_unoptimised(solver, batch)


def sources_of(result: Any) -> Any:
    """The estimate alone, from a method that may also report its uncertainty."""
    return getattr(result, "sources", result)
