"""The objects that several commands build from a config."""

import importlib
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from esi_jax.api.heads import make_head
from esi_jax.errors import InputError
from esi_jax.head import Head
from esi_jax.head.template import Template
from esi_jax.recordings.options import HeadOptions, MatrixOptions, SensorOptions, TimeOptions
from esi_jax.specs import Config

_GROUPS = (MatrixOptions, TimeOptions, SensorOptions, HeadOptions)
_INPUTS = ["noise_cov", "max_gb", *(field.name for group in _GROUPS for field in fields(group))]


def import_parts(config: Config) -> None:
    """Import the modules of `imports=`, from `$PYTHONPATH` or the present folder."""
    names = config["imports"] or []
    if names and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    for name in names if isinstance(names, list) else [names]:
        try:
            importlib.import_module(str(name).removesuffix(".py"))
        except ImportError as error:
            raise InputError(
                f"cannot import {name} ({error}); put it in this folder or on $PYTHONPATH"
            ) from error


def inputs(config: Config) -> Config:
    """The keys that describe a recording and a head, which the library calls by the same names."""
    return {name: config[name] for name in _INPUTS if name in config}


def template(config: Config, overrides: Sequence[str], strict: bool) -> Template:
    keys = [override.lstrip("+~").partition("=")[0] for override in overrides]
    changed = [key.removeprefix("head.") for key in keys if key.startswith("head.")]
    is_other_kind = "head" in keys and "n_sources" not in config["head"]
    return Template(config["head"], (*["head"] * is_other_kind, *changed), strict)


def head(config: Config, overrides: Sequence[str]) -> Head:
    # Recipes and sweeps name a head as a matter of course, so one that goes unused only warns.
    chosen = template(config, overrides, strict=False)
    return make_head(chosen, recording=config.get("recording"), **inputs(config))
