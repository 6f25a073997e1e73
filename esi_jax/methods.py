"""Solvers and trained runs behind one interface: whitened sensors in, sources out."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jax.tree_util import Partial

from esi_jax import pretrained
from esi_jax.compiling import jit_for_one_use
from esi_jax.config import call, require_known
from esi_jax.errors import InputError, require_count, suggestion
from esi_jax.head import Head
from esi_jax.head.model import WhitenedHead
from esi_jax.solvers import SOLVERS
from esi_jax.solvers.common import Batched
from esi_jax.training.estimator import Run

# These return a statistic; all others return currents.
STATISTICS = {"dspm": "dSPM", "sloreta": "sLORETA", "lcmv": "pseudo-z"}
CURRENT = "A·m"
MethodLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Method:
    """A solver by name, or a trained run, with the user's options for it."""

    name: str
    options: Mapping[str, Any]
    run: Run | None = None

    @property
    def bound_head(self) -> WhitenedHead | None:
        """The `WhitenedHead` that a network is tied to; `None` if any head will do."""
        return self.run.head if self.run else None

    @property
    def unit(self) -> str:
        return STATISTICS.get(self.name, CURRENT)

    def takes(self, option: str) -> bool:
        return self.run is None and option in inspect.signature(SOLVERS[self.name]).parameters

    def build(self, head: Head) -> Partial:
        """`sensors -> sources` on this head, as a pytree that `apply` takes."""
        if self.run is not None:
            return _network(self.run, head, **self.options)
        with jax.default_matmul_precision("highest"):
            solver = call(SOLVERS[self.name], head, **self.options)
        return solver if isinstance(solver, Partial) else Partial(solver)


def open_method(name: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Method:
    """The solver with this name, the shipped `leadnet`, or the run in this folder."""
    name, options = str(name), dict(options or {})
    if name.lower() in SOLVERS:
        method = Method(name.lower(), options)
        require_known(options, list(inspect.signature(SOLVERS[method.name]).parameters)[1:], name)
        return method
    require_known(options, ["dropout_draws", "seed"], "a trained network")
    if name.lower() == "leadnet":
        return Method("leadnet", options, pretrained.load())
    folder = Path(name).expanduser().absolute()
    if not folder.is_dir():
        names = ["leadnet", *SOLVERS]
        hint = suggestion(name, names) or f"; the names are {', '.join(names)}"
        raise InputError(f"method {name!r} is neither a known name nor a run folder{hint}")
    from esi_jax.training.run_folder import open_run  # orbax is slow to import

    return Method(name, options, open_run(folder))


def _apply(solver: Partial, batch: jax.Array) -> Any:
    """Solve each recording of a batch. Mostly one at a time, which bounds the memory."""
    with jax.default_matmul_precision("highest"):
        if isinstance(solver.func, Batched):
            return solver.func.solve_batch(batch)
        return jax.lax.map(solver, batch)


apply, apply_once = jax.jit(_apply), jit_for_one_use(_apply)


def sources_of(result: Any) -> Any:
    """The estimate alone, from a method that may also report its uncertainty."""
    return getattr(result, "sources", result)


def _network(run: Run, head: Head, dropout_draws: int = 0, seed: int = 0) -> Partial:
    require_count("dropout_draws", dropout_draws, minimum=0)
    return run.estimator.solver(run.variables, head, dropout_draws, seed)
