"""The user's own modules that a config names, and the files behind them."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from esi_jax.methods.opening import is_run
from esi_jax.support.errors import InputError
from esi_jax.support.files import files_under
from esi_jax.support.own_code import module_files
from esi_jax.support.specs import Config, as_list, flatten, own_keys

_FUNCTIONS = ("metrics", "callbacks", "train.validation_metrics")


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


def code_and_weights(config: Config, methods: Sequence[str]) -> list[Path]:
    """Return the files of the user's modules, with their imports, and of methods that are runs."""
    import_parts(config)
    names = [_module(name) for name in _imports(config)]
    names += [str(flatten(config)[key]).rpartition(".")[0] for key in own_keys(config)]
    runs = [Path(method).expanduser().absolute() for method in map(str, methods) if is_run(method)]
    parts = [run / name for run in runs for name in ("config.yaml", "head.npz", "checkpoints")]
    return [file for part in [*module_files(names), *parts] for file in files_under(part)]


def _imports(config: Config) -> list[str]:
    """Return `imports`, and the modules of metrics and callbacks named as `module.function`."""
    flat = flatten(config)
    functions = [x for key in _FUNCTIONS for x in as_list(flat.get(key)) if "." in x]
    return as_list(config["imports"]) + [name.rpartition(".")[0] for name in functions]


def _module(name: str) -> str:
    return Path(name).name.removesuffix(".py")
