"""What a sweep's jobs take from the sweep as a whole: their names, and one test set."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra import compose
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from esi_jax.commands.arguments import for_hydra, overrides_of
from esi_jax.support.files import fingerprint, names_file


def fill_in(job: DictConfig, hydra: Any, arguments: list[str]) -> None:
    """Set the W&B group and name, and the test simulator, where the user has left them open."""
    own = dict(_split(hydra.overrides.task))
    firsts = _first_values(hydra.sweeper.get("params") or {}, arguments)
    if not os.environ.get("WANDB_RUN_GROUP"):  # not the folder's name, which could be a patient's
        sweep = Path(hydra.sweep.dir).absolute()
        job.wandb.group = job.wandb.group or f"sweep-{fingerprint(str(sweep))[:8]}"
    shown = []
    for key in filter(own.__contains__, firsts):
        value = OmegaConf.select(job, key := key.lstrip("+"), default=None)
        plain = OmegaConf.to_container(value) if OmegaConf.is_config(value) else value
        text = next(x for name, x in own.items() if name.lstrip("+") == key).strip("'\"")
        is_file = not isinstance(plain, dict) and names_file(plain)
        shown.append(f"{key}=(file of job {hydra.job.num})" if is_file else f"{key}={text}")
    if not os.environ.get("WANDB_NAME"):
        job.wandb.name = job.wandb.name or ",".join(shown) or None
    if not job.test_simulator and any(key.lstrip("+").startswith("simulator") for key in firsts):
        first = {key: x for key, x in (own | firsts).items() if x is not None}
        lines = _joined(first)
        job.test_simulator = compose(hydra.job.config_name, lines).simulator


def _split(overrides: Sequence[str]) -> list[tuple[str, str]]:
    return [override.partition("=")[::2] for override in overrides]


def _joined(values: Mapping[str, Any]) -> list[str]:
    return [key if key[0] == "~" and x == "" else f"{key}={x}" for key, x in values.items()]


def _first_values(params: Any, arguments: list[str]) -> dict[str, str | None]:
    """Return each swept key's value in the first job, or `None` if a search proposes it."""
    given = [x for x in overrides_of(arguments) if x not in for_hydra(arguments)]
    lines = _joined(dict(params) | dict(_split(given)))
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    return {
        one.get_key_element(): None
        if one.is_interval_sweep()
        else next(one.sweep_string_iterator())
        for one in parser.parse_overrides(lines)
        if one.is_sweep_override()
    }
