"""Give Hydra the files of `conf/`, completed with the defaults that live in Python."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path

from hydra import compose, initialize
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from esi_jax.support.cache import cached_arrays
from esi_jax.support.files import content_hash, fingerprint
from esi_jax.support.presets import CONF, names, read
from esi_jax.support.provenance import source_hash
from esi_jax.support.specs import Config, completed

JOBS = "jobs"  # the config of a sweep over numbered functions


def plain(config: DictConfig) -> Config:
    """Resolved, as ordinary dicts and lists."""
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)  # type: ignore[return-value]


@functools.cache
def register() -> None:
    """With every default in the store, each can be overridden, and `--help` shows it."""
    for name, (node, is_global) in _completed_files().items():
        store(name, node, is_global)
    plain_log = {"override hydra/job_logging": "none"}
    store(JOBS, {"defaults": ["_self_", "shared/hydra", plain_log], "out": None, "job": 0})


def store(name: str, node: Config, is_global: bool = False) -> None:
    """As if `conf/NAME.yaml` held it."""
    group, _, stem = name.rpartition("/")
    package = "_global_" if is_global else None
    ConfigStore.instance().store(stem, node, group or None, package, provider="esi-jax")


def is_global_file(path: Path) -> bool:
    return path.read_text(encoding="utf-8").startswith("# @package _global_")


def _completed_files() -> dict[str, tuple[Config, bool]]:
    files = sorted(CONF.rglob("*.yaml"))

    def complete() -> dict[str, str]:
        nodes = {
            path.relative_to(CONF).with_suffix("").as_posix(): (
                completed(read(path)),
                is_global_file(path),
            )
            for path in files
        }
        return {"json": json.dumps(nodes)}

    # Reading the defaults imports JAX and MNE, which `--help` and a launcher need not wait for.
    key = fingerprint(source_hash(), *map(content_hash, files))
    return json.loads(cached_arrays(f"conf-{key}", complete)["json"].item())


def load(command: str, overrides: Sequence[str] = ()) -> Config:
    """The config that `esi-jax COMMAND OVERRIDES...` would run with."""
    register()
    with initialize(None, version_base="1.3"):
        return plain(compose(command, list(overrides)))


def hydra_settings(command: str, overrides: Sequence[str]) -> DictConfig:
    register()
    with initialize(None, version_base="1.3"):
        return compose(command, list(overrides), return_hydra_config=True).hydra


def help_text(command: str, overrides: Sequence[str]) -> str:
    """Hydra's own help copies the whole store once for each group, which takes seconds."""
    header, values = hydra_settings(command, overrides).help.header, load(command, overrides)
    groups = "".join(f"{key}: {', '.join(names(key))}\n" for key in values if names(key))
    return (
        f"{header}\nChoose with group=name:\n\n{groups}\n"
        "Change with key=value. docs/ describes each; these are the present values:\n\n"
        f"{OmegaConf.to_yaml(values)}"
    )
