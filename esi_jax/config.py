"""From config trees to objects."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from esi_jax.errors import InputError
from esi_jax.specs import require_known

T = TypeVar("T")
Config = dict[str, Any]

_PACKAGE = Path(__file__).parent
# Inside the package when installed from a wheel, beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def plain(config: DictConfig) -> Config:
    """Resolved, as ordinary dicts and lists."""
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]


def load(command: str, overrides: Sequence[str] = ()) -> Config:
    """The config that `esi-jax COMMAND OVERRIDES...` would run with."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose(command, list(overrides)))


def choices(group: str) -> dict[str, Config]:
    """The files of a config group by name, each as it is written."""
    files = sorted((CONF / group).glob("*.yaml"))
    return {path.stem: yaml.safe_load(path.read_text(encoding="utf-8")) for path in files}


def flatten(config: Mapping[str, Any], prefix: str = "") -> Config:
    """Every leaf under its dotted key."""
    flat: Config = {}
    for name, value in config.items():
        is_branch = isinstance(value, Mapping) and value
        flat |= flatten(value, f"{prefix}{name}.") if is_branch else {f"{prefix}{name}": value}
    return flat


def changed_keys(
    old: Mapping[str, Any], new: Mapping[str, Any], ignored: tuple[str, ...]
) -> list[str]:
    """How two configs differ, in words, apart from keys that start with one of `ignored`."""
    before, after = flatten(old), flatten(new)
    return [
        f"{key} was {before.get(key)}, now {after.get(key)}"
        for key in sorted(before | after)
        if before.get(key) != after.get(key) and not key.startswith(ignored)
    ]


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
    return call(get_object(node["_target_"]), **arguments | extra)


def instantiate_trusted(node: Any, base: type[T]) -> T:
    """For a config from someone else: build only a subclass of `base` that is already imported."""
    name = str(node.get("_target_")) if isinstance(node, Mapping) else ""
    module, _, attribute = name.rpartition(".")
    target = vars(sys.modules[module]).get(attribute) if module in sys.modules else None
    if not (isinstance(target, type) and issubclass(target, base)):
        raise InputError(
            f"the run's config names {name!r}, which is not a {base.__name__} known here; "
            "if it is your own, import its module first"
        )
    arguments = {
        k: tuple(v) if isinstance(v, list) else v for k, v in node.items() if k != "_target_"
    }
    return call(target, **arguments)


def call(function: Callable[..., T], /, *positional: Any, **arguments: Any) -> T:
    """Call with options that a user typed, naming any that is unknown or missing."""
    signature = inspect.signature(function)
    require_known(arguments, list(signature.parameters)[len(positional) :], function.__name__)
    try:
        signature.bind(*positional, **arguments)
    except TypeError as error:
        raise InputError(f"{function.__name__}: {error}") from None
    return function(*positional, **arguments)
