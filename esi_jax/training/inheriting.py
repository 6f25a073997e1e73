"""Start from another network's weights, or from a part of them."""

import fnmatch
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from esi_jax.models.base import Variables
from esi_jax.support.errors import require, some
from esi_jax.support.notes import announce

Path = tuple[str, ...]


def inherit(
    given: Variables, own: Variables, patterns: Sequence[str] | None, source: str
) -> tuple[Variables, tuple[str, ...]]:
    """Return those of the `given` variables that a network with the shapes `own` starts from.

    The names of their layers come with them. With `patterns` these are the layers that match one,
    and otherwise those that both networks have under one name. Each must fit.
    """
    theirs, ours = _layers(given), _layers(own)
    names = list(dict.fromkeys(map(_name, theirs)))
    chosen = [layer for layer in theirs if layer in ours]
    if patterns is not None:
        for pattern in patterns:
            require(
                any(_matches(layer, pattern) for layer in theirs),
                f"init_layers names {pattern!r}, but {source} has the layers {some(names, 12)}",
            )
        chosen = [layer for layer in theirs if any(_matches(layer, x) for x in patterns)]
        absent = [_name(layer) for layer in chosen if layer not in ours]
        require(not absent, f"this network has no layer {some(absent)}, which init_layers names")
    require(chosen, f"this network has none of the layers of {source}: {some(names, 12)}")
    unfit = [_name(layer) for layer in chosen if _shapes(theirs[layer]) != _shapes(ours[layer])]
    fitting = [name for name in map(_name, chosen) if name not in unfit]
    require(
        not unfit,
        f"the weights of {source} have other shapes than this model on this head, in "
        f"{some(unfit)}; use that run's model settings and its numbers of channels and sources"
        + f", or take only some layers with init_layers=[{some(fitting, 3)}]"
        * bool(fitting),
    )
    taken, new = tuple(map(_name, chosen)), [_name(x) for x in ours if x not in chosen]
    said = f"Took {some(taken, 12)} from {source}." + f" {some(new, 12)} start anew." * bool(new)
    unused = [layer for layer in theirs if layer not in chosen]
    is_surprise = patterns is None and bool(unused)  # it has layers that were not asked to be left
    announce([said] * is_surprise, [said] * (not is_surprise))
    return unflatten_dict({k: x for layer in chosen for k, x in theirs[layer].items()}), taken


def with_inherited(own: Variables, inherited: Variables) -> Variables:
    """Return the variables `own`, with the inherited ones in their places."""
    if not inherited:
        return own
    return unflatten_dict(flatten_dict(own, keep_empty_nodes=True) | flatten_dict(inherited))


def _layers(variables: Variables) -> dict[Path, dict[Path, Any]]:
    """Return each layer's arrays, of all collections. A weight outside any layer stands alone."""
    layers: dict[Path, dict[Path, Any]] = {}
    for path, value in flatten_dict(dict(variables)).items():
        # Constants are computed from the head, which may be another one now.
        if path[0] != "constants":
            layers.setdefault(path[1:-1] or path[1:], {})[path] = value
    return layers


def _shapes(layer: Mapping[Path, Any]) -> Any:
    return {
        k: list(map(np.shape, jax.tree.leaves(x))) for k, x in layer.items() if k[0] == "params"
    }


def _name(layer: Path) -> str:
    return "/".join(map(str, layer))


def _matches(layer: Path, pattern: str) -> bool:
    """Whether the pattern names this layer, or a module around it."""
    return any(fnmatch.fnmatchcase(_name(layer[: n + 1]), pattern) for n in range(len(layer)))
