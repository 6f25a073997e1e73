"""Solvers, trained runs and users' functions behind one interface: sensors in, sources out."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from esi_jax.compiling import jit_for_one_use
from esi_jax.errors import InputError, require, require_choice, require_count, suggestion
from esi_jax.head import Head
from esi_jax.head.model import WhitenedHead, origin_of
from esi_jax.keywords import require_known
from esi_jax.runs import shipped, traces
from esi_jax.runs.run import Run
from esi_jax.solvers import SOLVERS
from esi_jax.solvers.common import Batched

# These return a statistic; all others return currents.
STATISTICS = {"dspm": "dSPM", "sloreta": "sLORETA", "lcmv": "pseudo-z"}
CURRENT = "A·m"
MethodLike = str | os.PathLike[str] | Run | Callable[..., Any]


@dataclass(frozen=True)
class Method:
    """A solver's `builder`, `(head, **options) -> solver`, or a `run`; with the user's options."""

    name: str
    options: Mapping[str, Any]
    builder: Callable[..., Any] | None = None
    run: Run | None = None
    unit: str = CURRENT

    @property
    def is_tied(self) -> bool:
        """Whether it works on the head that it was trained on alone."""
        return self.run is not None and self.run.head is not None

    @property
    def bound_head(self) -> WhitenedHead | None:
        """That head in SI units, with its channels' names; `None` if any head will do."""
        if self.run is None or self.run.head is None:
            return None
        if (origin := origin_of(self.run.head)) is None:
            raise InputError("this run's head has no channel names; train on make_head's as it is")
        return origin.whitened

    @property
    def gives_posterior(self) -> bool:
        if self.run:
            return self.run.network.output == "posterior"
        return self.builder is SOLVERS["patch_posterior"]

    def takes(self, option: str) -> bool:
        """Whether it is one of the package's solvers, and has this option."""
        return self.builder in SOLVERS.values() and option in _parameters(self.builder)

    def build(self, head: Head) -> Partial:
        """`sensors -> sources` on this head, as a pytree that `apply` takes."""
        if self.run is not None:
            return _network(self.run, head, **self.options)
        assert self.builder is not None
        with jax.default_matmul_precision("highest"):
            solver = self.builder(head, **self.options)
        return solver if isinstance(solver, Partial) else Partial(solver)


def open_method(method: Any, options: Mapping[str, Any] | None = None) -> Method:
    """From a solver's name, `leadnet`, a run or its folder, or a function."""
    require(
        isinstance(options, Mapping | None),
        f"options must be a dict such as {{'snr': 5}}, got {type(options).__name__}",
    )
    options = dict(options or {})
    if isinstance(method, Method):
        return method
    name = next((key for key, solver in SOLVERS.items() if solver is method), str(method).lower())
    if name in SOLVERS:
        require_known(options, _parameters(SOLVERS[name])[1:], name)
        return Method(name, options, SOLVERS[name], unit=STATISTICS.get(name, CURRENT))
    if isinstance(method, Run | str | os.PathLike):
        require_known(options, ["dropout_draws", "seed"], "a trained network")
        name, run = _open_run(method)
        return Method(name, options, run=run)
    require(
        callable(method) and not isinstance(method, type) and not hasattr(method, "init"),
        "method must be a solver's name, a trained run or its folder, or a function (sensors, "
        f"head); got {type(method).__name__}" + ", which is not trained" * hasattr(method, "init"),
    )
    name = getattr(method, "__name__", type(method).__name__)
    require_known(options, _parameters(method)[1:], name)
    return Method(name, options, functools.partial(_own_solver, method))


def open_methods(methods: Any, options: Mapping[str, Any] | None) -> dict[str, Method]:
    """By label. `options` go by label or name, or to all runs under `runs`."""
    listed = methods if isinstance(methods, Mapping | list | tuple) else [methods]
    pairs = list(listed.items()) if isinstance(listed, Mapping) else [(None, m) for m in listed]
    options = options or {}
    keys: list[list[Any]]
    keys = [[label, _name_of(method)] + ["runs"] * _is_run(method) for label, method in pairs]
    for key in options:
        require_choice("method under options", key, [str(k) for own in keys for k in own if k])
    opened: dict[str, Method] = {}
    for (label, method), own in zip(pairs, keys, strict=True):
        one = open_method(method, next((options[key] for key in own if key in options), None))
        opened[str(label or one.name)] = one
    require(
        pairs and len(opened) == len(pairs),
        "methods= must list each method once; in Python, a dict gives them labels",
    )
    return opened


def _name_of(method: Any) -> str | None:
    return (
        str(method) if isinstance(method, str | os.PathLike) else getattr(method, "__name__", None)
    )


def _is_run(method: Any) -> bool:
    return isinstance(method, Run) or (
        isinstance(method, str | os.PathLike) and Path(method).is_dir()
    )


def _open_run(source: Any) -> tuple[str, Run]:
    if isinstance(source, Run):
        return str(source.folder or type(source.network).__name__), source
    name = str(source)
    if name.lower() in shipped.NAMES:
        return name.lower(), shipped.load("leadnet_v1")
    if not Path(name).expanduser().is_dir():
        names = [*shipped.NAMES, *SOLVERS]
        hint = suggestion(name, names) or f"; the names are {', '.join(names)}"
        raise InputError(f"method {name!r} is neither a known name nor a run folder{hint}")
    from esi_jax.runs.folder import load_run  # orbax is slow to import

    return name, load_run(name)


def _parameters(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters)


def _own_solver(function: Callable[..., Any], head: Head, **options: Any) -> Partial:
    """From `(sensors, head)`, `(sensors)`, or `(head)` that returns the last, as solvers do."""
    parameters = inspect.signature(function).parameters
    needed = [n for n, p in parameters.items() if p.default is p.empty and n not in options]
    if needed == ["head"]:
        solve = function(head, **options)
    elif needed[:1] == ["head"]:
        solve = functools.partial(function, head, **options)
    else:
        solve = lambda sensors: function(sensors, *[head][: len(needed) - 1], **options)  # noqa: E731

    def checked(sensors: jax.Array) -> Any:
        wanted = jax.ShapeDtypeStruct((head.lead_field.shape[1], sensors.shape[1]), jnp.float32)
        try:
            result = solve(sensors)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it is NumPy, or Python
            on_host = lambda x: np.asarray(solve(np.asarray(x)), np.float32)  # noqa: E731
            result = on_host(np.random.default_rng(0).normal(size=sensors.shape).astype("f"))
            if result.shape == wanted.shape:
                result = jax.pure_callback(on_host, wanted, sensors, vmap_method="sequential")
        got = getattr(sources_of(result), "shape", type(result).__name__)
        require(
            got == wanted.shape, f"the method must return {wanted.shape} sources × times, not {got}"
        )
        return result

    return Partial(checked)


def _apply(solver: Partial, batch: jax.Array) -> Any:
    """Solve each recording of a batch. Mostly one at a time, which bounds the memory."""
    with jax.default_matmul_precision("highest"):
        if isinstance(solver.func, Batched):
            return solver.func.solve_batch(batch)
        return jax.lax.map(solver, batch)


apply, _apply_in_haste = jax.jit(_apply), jit_for_one_use(_apply)


def apply_once(solver: Partial, batch: Any) -> Any:
    """`apply` for a single use. Where compiled code is kept on disk, LeadNet's trace is too."""
    description = getattr(solver.func, "description", None)
    if description and jax.config.values["jax_compilation_cache_dir"]:
        return traces.call_once(_apply, description, solver, batch)
    return _apply_in_haste(solver, batch)


def sources_of(result: Any) -> Any:
    """The estimate alone, from a method that may also report its uncertainty."""
    return getattr(result, "sources", result)


def _network(run: Run, head: Head, dropout_draws: int = 0, seed: int = 0) -> Partial:
    require_count("dropout_draws", dropout_draws, minimum=0)
    top_snr_db = run.clock.top_snr_db if run.clock else None
    return run.estimator.solver(run.variables, head, dropout_draws, seed, top_snr_db)
