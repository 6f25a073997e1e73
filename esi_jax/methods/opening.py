"""From what a user gives as `method=` to its record."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from esi_jax.methods import kinds
from esi_jax.methods.record import Method
from esi_jax.peaks import PeakRule
from esi_jax.runs.run import Run
from esi_jax.solvers import SOLVERS
from esi_jax.solvers.common import SolverBuilder
from esi_jax.support.errors import require, require_choice, suggestion

MethodLike = str | os.PathLike[str] | Run | Method | Callable[..., Any]


def open_method(method: Any, options: Mapping[str, Any] | None = None) -> Method:
    """From a name, a run or its folder, a solver or a partial of one, or a user's function."""
    require(
        isinstance(options, Mapping | None),
        f"options must be a dict such as {{'snr': 5}}, got {type(options).__name__}",
    )
    options = dict(options or {})
    if isinstance(method, Method):
        return method
    if "peaks" in options:  # any method's, and none of its builder's concern
        require(
            isinstance(options["peaks"], Mapping),
            f"the option peaks must be a dict such as {{'most': 3}}, got {options['peaks']!r}",
        )
        rule = PeakRule.of(options.pop("peaks"))
        return replace(open_method(method, options), peaks=rule)
    if isinstance(method, str) and method.lower() in kinds.SHIPPED:
        return kinds.SHIPPED[method.lower()](options)
    if isinstance(method, str):
        method = SOLVERS.get(method.lower(), method)
    if isinstance(method, functools.partial) and not method.args and _is_solver(method.func):
        method, options = method.func, method.keywords | options
    if _is_solver(method):
        return kinds.of_solver(method, options)
    if isinstance(method, Run):
        return kinds.of_run(method, options)
    if isinstance(method, str | os.PathLike):
        return kinds.of_run(_load(str(method)), options, str(method))
    require(
        callable(method) and not isinstance(method, type) and not hasattr(method, "init"),
        "method must be a solver's name, a trained run or its folder, or a function (sensors, "
        f"head); got {type(method).__name__}" + ", which is not trained" * hasattr(method, "init"),
    )
    return kinds.of_function(method, options)


def open_methods(methods: Any, options: Mapping[str, Any] | None) -> dict[str, Method]:
    """By label. `options` go by label or name, or to all runs under `runs`."""
    listed = methods if isinstance(methods, Mapping | list | tuple) else [methods]
    pairs = list(listed.items()) if isinstance(listed, Mapping) else [(None, m) for m in listed]
    options = options or {}
    keys: list[list[Any]]
    keys = [[label, _name_of(method)] + ["runs"] * is_run(method) for label, method in pairs]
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


def open_seeds(
    methods: Any, options: Mapping[str, Any] | None
) -> tuple[dict[str, Method], dict[str, dict[str, Any]]]:
    """`open_methods`, where a label may stand for a list of runs that differ in their seeds.

    Each of those gets a label of its own. Also gives the `method` and `seed` of every label.
    """
    if not (isinstance(methods, Mapping) and any(map(_is_list, methods.values()))):
        opened = open_methods(methods, options)
        return opened, {label: {"method": label} for label in opened}
    require(all(x for x in methods.values() if _is_list(x)), "methods= has a list with no run")
    firsts = open_methods({k: x[0] if _is_list(x) else x for k, x in methods.items()}, options)
    opened = {}
    columns: dict[str, dict[str, Any]] = {}
    for (label, first), given in zip(firsts.items(), methods.values(), strict=True):
        if not _is_list(given):
            opened[label], columns[label] = first, {"method": label, "seed": None}
            continue
        require(all(map(is_run, given)), f"the list under {label!r} must hold only trained runs")
        runs = [
            first,
            *(replace(open_method(run, first.options), peaks=first.peaks) for run in given[1:]),
        ]
        seeds = [one.run and one.run.seed for one in runs]
        require(
            len(set(seeds)) == len(seeds),
            f"the runs under {label!r} have the seeds {seeds}; give each of a kind its own label",
        )
        for seed, one in zip(seeds, runs, strict=True):
            name = f"{label}, seed {seed}"
            opened[name], columns[name] = one, {"method": label, "seed": seed}
    return opened, columns


def _is_list(method: Any) -> bool:
    return isinstance(method, list | tuple)


def is_run(method: Any) -> bool:
    """Whether it is a user's run, or stands for the folder of one."""
    if isinstance(method, str):
        return method.lower() not in (*kinds.SHIPPED, *SOLVERS)
    return isinstance(method, Run | os.PathLike)


def _name_of(method: Any) -> str | None:
    if isinstance(method, str | os.PathLike):
        return str(method)
    return getattr(getattr(method, "func", method), "__name__", None)


def _is_solver(method: Any) -> bool:
    return isinstance(method, SolverBuilder)


def _load(folder: str) -> Run:
    names = [*kinds.SHIPPED, *SOLVERS]
    hint = suggestion(folder, names) or f"; the names are {', '.join(names)}"
    require(
        Path(folder).expanduser().is_dir(),
        f"method {folder!r} is neither a known name nor a run folder{hint}",
    )
    from esi_jax.runs.folder import load_run  # orbax is slow to import

    return load_run(folder)
