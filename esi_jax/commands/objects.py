"""The objects that several commands build from a config."""

import importlib
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from esi_jax.api.heads import make_head
from esi_jax.commands.arguments import keys_of
from esi_jax.head import Head
from esi_jax.head.template import Template
from esi_jax.methods.opening import is_run
from esi_jax.recordings.options import HeadOptions, MatrixOptions, SensorOptions, TimeOptions
from esi_jax.support.errors import InputError
from esi_jax.support.files import files_under
from esi_jax.support.specs import Config, flatten, own_keys

_FUNCTIONS = ("metrics", "callbacks", "train.validation_metrics")
_GROUPS = (MatrixOptions, TimeOptions, SensorOptions, HeadOptions)
_INPUTS = ["noise_cov", "max_gb", *(field.name for group in _GROUPS for field in fields(group))]


def import_parts(config: Config) -> None:
    """Import the user's modules: by their files, from `$PYTHONPATH` or from the present folder."""
    for name in _imports(config):
        home = str(Path(name).parent.absolute())
        sys.path += [home] * (home not in sys.path)
        try:
            importlib.import_module(_module(name))
        except (ImportError, SyntaxError) as error:
            raise InputError(
                f"cannot import {name} ({error}); put it in this folder or on $PYTHONPATH"
            ) from error


def inputs(config: Config) -> Config:
    """The keys that describe a recording and a head, which the library calls by the same names."""
    return {name: config[name] for name in _INPUTS if name in config}


def template(config: Config, overrides: Sequence[str], strict: bool) -> Template:
    keys = keys_of(overrides)
    changed = [key.removeprefix("head.") for key in keys if key.startswith("head.")]
    is_other_kind = "head" in keys and "n_sources" not in config["head"]
    return Template(config["head"], (*["head"] * is_other_kind, *changed), strict)


def head(config: Config, overrides: Sequence[str]) -> Head:
    # Recipes and sweeps name a head as a matter of course, so one that goes unused only warns.
    chosen = template(config, overrides, strict=False)
    return make_head(chosen, recording=config.get("recording"), **inputs(config))


def code_and_weights(config: Config, methods: Sequence[str]) -> list[Path]:
    """The files of the user's own modules, and of those methods that are runs."""
    import_parts(config)
    names = [_module(name) for name in _imports(config)]
    names += [str(flatten(config)[key]).rpartition(".")[0] for key in own_keys(config)]
    modules = [getattr(sys.modules.get(name), "__file__", None) for name in names]
    runs = [Path(method).expanduser().absolute() for method in map(str, methods) if is_run(method)]
    parts = [run / name for run in runs for name in ("config.yaml", "head.npz", "checkpoints")]
    return [
        file for part in [*map(Path, filter(None, modules)), *parts] for file in files_under(part)
    ]


def _imports(config: Config) -> list[str]:
    """With the modules of any metrics and callbacks that are named as `module.function`."""
    flat = flatten(config)
    functions = [x for key in _FUNCTIONS for x in as_list(flat.get(key)) if "." in x]
    return as_list(config["imports"]) + [name.rpartition(".")[0] for name in functions]


def as_list(names: Any) -> list[str]:
    """Of a key that takes one name, several, or none."""
    return (
        []
        if names is None
        else list(map(str, names if isinstance(names, list | tuple) else [names]))
    )


def _module(name: str) -> str:
    return Path(name).name.removesuffix(".py")
