"""Between objects and plain trees, in which `_target_` names a class and the rest its arguments."""

import dataclasses
import inspect
import os
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from esi_jax.errors import InputError, require
from esi_jax.files import fingerprint
from esi_jax.keywords import require_known

T = TypeVar("T")
Config = dict[str, Any]
# Marks a dataclass field that `prepare` or a recording fills in, and that no config sets.
DERIVED = {"derived": True}
# Arguments that take objects, and the two that Flax adds to every module.
_NO_KEYS = ("sensors", "head", "simulator", "job", "parent", "name")
_OPAQUE = "<object "
# The first release's spelling of what has since moved, and the defaults of keys that it lacked.
_MOVED = {"esi_jax.losses.": "esi_jax.training.losses."}
_ADDED: Config = {
    "electrode_frame": None,
    "imports": [],
    "head_error": "auto",
    "in_order": False,
    "rectified": False,
    "seeds": None,
    "conditions": None,
    "atlas": None,
    "subjects_dir": None,
}


def flatten(config: Mapping[str, Any], prefix: str = "") -> Config:
    """Every leaf under its dotted key."""
    flat: Config = {}
    for name, value in config.items():
        is_branch = isinstance(value, Mapping) and value
        flat |= flatten(value, f"{prefix}{name}.") if is_branch else {f"{prefix}{name}": value}
    return flat


def as_first_released(config: Mapping[str, Any]) -> Config:
    """One spelling for all releases, so that each knows the folders of those before it."""
    spelt: Config = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            value = as_first_released(value)
        for new, old in _MOVED.items() if key == "_target_" else []:
            value = value.replace(new, old)
        if key not in _ADDED or value != _ADDED[key]:
            spelt[key] = value
    return spelt


def changed_keys(
    old: Mapping[str, Any], new: Mapping[str, Any], ignored: tuple[str, ...]
) -> list[str]:
    """How two configs differ, in words, apart from keys that start with one of `ignored`."""
    before, after = (flatten(as_first_released(config)) for config in (old, new))
    return [
        f"{key} was {before.get(key)}, now {after.get(key)}"
        for key in sorted(before | after)
        if before.get(key) != after.get(key) and not key.startswith(ignored)
    ]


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
        return f"{_OPAQUE}{fingerprint(value)}>"
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return f"{_OPAQUE}{getattr(value, '__qualname__', type(value).__qualname__)}>"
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
    opaque = [k for k, v in arguments.items() if _OPAQUE in str(v) or "_target_" in str(v)]
    require(
        not opaque,
        f"a folder cannot hold the {', '.join(opaque)} of {target.__name__}; pass the object, as "
        f"in load_run(folder, {base.__name__.lower()}={target.__name__}(...))",
    )
    return call(target, **instantiate(arguments))


def _defined(name: str, base: type[T]) -> type[T] | None:
    for new, old in _MOVED.items():
        name = name.replace(old, new)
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


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("esi_jax.")


def _descendants(base: type[T]) -> Iterator[type[T]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _descendants(kind)


def call(function: Callable[..., T], /, *positional: Any, **arguments: Any) -> T:
    """Call with options that a user typed, naming any that is unknown or missing."""
    signature = inspect.signature(function)
    owner = getattr(function, "__name__", type(function).__name__)
    require_known(arguments, list(signature.parameters)[len(positional) :], owner)
    try:
        signature.bind(*positional, **arguments)
    except TypeError as error:
        raise InputError(f"{owner}: {error}") from None
    return function(*positional, **arguments)
