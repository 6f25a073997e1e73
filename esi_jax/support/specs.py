"""Between objects and plain trees, in which `_target_` names a class and the rest its arguments."""

import dataclasses
import inspect
import os
import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from esi_jax.support.errors import InputError, require
from esi_jax.support.files import fingerprint
from esi_jax.support.keywords import require_known

T = TypeVar("T")
Config = dict[str, Any]
# Marks a dataclass field that `prepare` or a recording fills in, and that no config sets.
DERIVED = {"derived": True}
# Arguments that take objects, and the two that Flax adds to every module.
_NO_KEYS = ("sensors", "head", "simulator", "job", "parent", "name")
OPAQUE = "<object "
_STARRED = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def flatten(config: Mapping[str, Any], prefix: str = "") -> Config:
    """Every leaf under its dotted key."""
    flat: Config = {}
    for name, value in config.items():
        is_branch = isinstance(value, Mapping) and value
        flat |= flatten(value, f"{prefix}{name}.") if is_branch else {f"{prefix}{name}": value}
    return flat


def keys_of(overrides: Iterable[str]) -> list[str]:
    """Return the key that each override sets."""
    return [override.lstrip("+~").partition("=")[0] for override in overrides]


def as_list(names: Any) -> list[str]:
    """Return the value of a key that takes one name, several or none, as a list."""
    if names is None:
        return []
    return list(map(str, names if isinstance(names, list | tuple) else [names]))


def resolve(target: str) -> Any:
    try:
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {target} ({error}); is it on $PYTHONPATH?") from error


def defaults_of(function: Callable[..., Any]) -> Config:
    """The arguments whose defaults are plain values, which a config can show and override."""
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    hidden = [*_NO_KEYS, *(field.name for field in fields if field.metadata == DERIVED)]
    return {
        name: describe(parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in hidden and isinstance(parameter.default, int | float | str | tuple | None)
    }


def completed(node: Any) -> Any:
    """A tree with Python's defaults beside each `_target_`, and in place of each `_defaults_`."""
    if not isinstance(node, Mapping):
        return node
    source = node.get("_target_") or node.get("_defaults_")
    own = {key: completed(value) for key, value in node.items() if key != "_defaults_"}
    first = {key: own[key] for key in ("_target_",) if key in own}
    return first | (defaults_of(resolve(source)) if source else {}) | own


def instantiate(node: Any, **extra: Any) -> Any:
    """Call each `_target_` in a resolved tree with the keys beside it, innermost first.

    Unlike Hydra's, it takes arrays as values, makes lists tuples, which Flax can hash, and lets
    an `InputError` through as it is.
    """
    if isinstance(node, list):
        return tuple(instantiate(item) for item in node)
    if not isinstance(node, Mapping):
        return node
    arguments = {name: instantiate(value) for name, value in node.items() if name != "_target_"}
    if "_target_" not in node:
        return arguments
    return call(resolve(node["_target_"]), **arguments | extra)


def describe(value: Any) -> Any:
    """The tree that `instantiate` would turn into `value`, with a stand-in for what has none."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if hasattr(value, "__array__") and not isinstance(value, type):
        return f"{OPAQUE}{fingerprint(value)}>"
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return f"{OPAQUE}{getattr(value, '__qualname__', type(value).__qualname__)}>"
    tree = {"_target_": _public_name(type(value))}
    for field in dataclasses.fields(value):
        own = getattr(value, field.name)
        # Left out, a default that no tree can hold (such as a function) comes back by itself.
        is_unsaid = own is field.default and (field.metadata or callable(own))
        is_unsaid = is_unsaid and not dataclasses.is_dataclass(own)
        if field.name not in ("parent", "name") and not is_unsaid:
            tree[field.name] = describe(own)
    return tree


def _public_name(kind: type) -> str:
    package = ".".join(kind.__module__.split(".")[:2])
    exported = getattr(sys.modules.get(package), kind.__name__, None) is kind
    return f"{package if exported else kind.__module__}.{kind.__qualname__}"


def instantiate_trusted(node: Any, base: type[T]) -> T:
    """For a config from someone else: build only a subclass of `base` that is already defined."""
    name = str(node.get("_target_")) if isinstance(node, Mapping) else ""
    target = _defined(name, base)
    if target is None:
        raise InputError(
            f"the run's config names {name!r}, which is not a {base.__name__} known here; if it is "
            "your own, import its module first, or give the command imports=[MODULE]"
        )
    arguments = {key: value for key, value in node.items() if key != "_target_"}
    opaque = [k for k, v in arguments.items() if OPAQUE in str(v) or "_target_" in str(v)]
    require(
        not opaque,
        f"a folder cannot hold the {', '.join(opaque)} of {target.__name__}; pass the object, as "
        f"in load_run(folder, {base.__name__.lower()}={target.__name__}(...))",
    )
    return call(target, **instantiate(arguments))


def _defined(name: str, base: type[T]) -> type[T] | None:
    module, _, attribute = name.rpartition(".")
    target = vars(sys.modules[module]).get(attribute) if module in sys.modules else None
    if isinstance(target, type) and issubclass(target, base):
        return target
    # A class from a function has no importable name, and one from a notebook may be in a file now.
    found = [
        kind
        for kind in _descendants(base)
        if _public_name(kind) == name
        or (module == "__main__" and kind.__name__ == attribute and not _is_ours(kind))
    ]
    return found[-1] if found else None


def own_keys(tree: Mapping[str, Any]) -> list[str]:
    """The keys that only name a user's class, function or array, and so do not say what it does."""
    return [
        key
        for key, value in flatten(tree).items()
        if OPAQUE in str(value)
        or (key.endswith("_target_") and not str(value).startswith("esi_jax."))
    ]


def is_ours(part: Any) -> bool:
    """Whether its description says all that it does, as it holds none of a user's code."""
    return not own_keys({"part": describe(part)})


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("esi_jax.")


def _descendants(base: type[T]) -> Iterator[type[T]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _descendants(kind)


def call(function: Callable[..., T], /, *positional: Any, **arguments: Any) -> T:
    """Call with options that a user typed, naming any that is unknown or missing."""
    parameters = list(inspect.signature(function).parameters.values())[len(positional) :]
    owner = getattr(function, "__name__", type(function).__name__)
    require_known(arguments, [parameter.name for parameter in parameters], owner)
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in _STARRED]
    lacking = [name for name in needed if name not in arguments]
    require(not lacking, f"{owner} needs a value for {', '.join(lacking)}")
    return function(*positional, **arguments)
