"""The named heads, simulators, models, losses and optimisers of `conf/`, for Python callers.

Hydra's own `compose` keeps state for the whole process, and refuses to run inside a caller's Hydra
app. These files use little of its grammar, and a test holds each to what Hydra makes of it.
"""

import functools
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from esi_jax.support.errors import require_choice
from esi_jax.support.provenance import PACKAGE
from esi_jax.support.specs import Config, completed

# Inside the package when installed from a wheel, beside it in a checkout.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"


def names(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def read(path: Path) -> Config:
    """Return a file's tree as it is written."""
    return yaml.safe_load(path.read_text(encoding="utf-8")) or {}


def preset(group: str, name: Any) -> Config:
    """Return the tree of `group=name`. A model's has the groups that it chooses in `picks`."""
    require_choice(group, name, names(group))
    return OmegaConf.to_container(_merged(CONF / group / f"{name}.yaml"), resolve=True)  # type: ignore[return-value]


def train_defaults() -> Config:
    """Return `conf/train.yaml` before any model has changed it, with the names that it picks."""
    merged = _merged(CONF / "train.yaml")
    config: Any = {key: x for key, x in OmegaConf.to_container(merged).items() if key != "hydra"}  # type: ignore[union-attr]
    picks = {key: name for key, name in config.pop("picks").items() if "hydra" not in key}
    return picks | config


@functools.cache
def _merged(path: Path) -> Any:
    own = read(path)
    entries, parts = own.pop("defaults", []), []
    for entry in entries if "_self_" in entries else [*entries, "_self_"]:
        if entry == "_self_":
            parts.append(completed(own))
        elif isinstance(entry, dict):
            parts.append({"picks": {k.removeprefix("override /"): x for k, x in entry.items()}})
        else:
            name, _, package = entry.partition("@")
            part = _merged((CONF if name[0] == "/" else path.parent) / f"{name.lstrip('/')}.yaml")
            for key in reversed([] if package in ("", "_here_") else package.split(".")):
                part = {key: part}
            parts.append(part)
    return OmegaConf.merge({}, *parts)
