"""What a sweep's jobs take from the sweep as a whole: their names, and one test set."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from esi_jax.commands import config
from esi_jax.commands.arguments import for_hydra, overrides_of, search_path
from esi_jax.support.files import fingerprint
from esi_jax.support.specs import Config


class Swept(NamedTuple):
    """The keys that take several values and, if the simulator is among them, the first job's."""

    keys: list[str]
    simulator: Config | None

    @classmethod
    def of(cls, arguments: list[str]) -> "Swept":
        own = [x for x in overrides_of(arguments) if x not in for_hydra(arguments)]
        keys, first = [], []
        for text, override in zip(own, OverridesParser.create().parse_overrides(own), strict=True):
            if not override.is_sweep_override():
                first.append(text)
                continue
            keys.append(override.get_key_element().lstrip("+"))
            if override.is_choice_sweep() or override.is_range_sweep():
                first.append(
                    f"{override.get_key_element()}={next(override.sweep_string_iterator())}"
                )
        if not any(key.startswith("simulator") for key in keys):
            return cls(keys, None)
        return cls(keys, config.load("train", [*first, *search_path(arguments)])["simulator"])

    def apply(self, job: DictConfig, folder: Path, overrides: Sequence[str]) -> None:
        """Fill in what the user has left open."""
        # Not the folder's name, nor a swept file's, which could be a patient's.
        job.wandb.group = job.wandb.group or f"sweep-{fingerprint(str(folder.parent))[:8]}"
        values = dict(override.lstrip("+").partition("=")[::2] for override in overrides)
        shown = {key: values[key].strip("'\"") for key in self.keys if key in values}
        shown = {k: f"(file {folder.name})" if _names_file(x) else x for k, x in shown.items()}
        name = ",".join(f"{key}={value}" for key, value in shown.items())
        job.wandb.name = job.wandb.name or name or None
        job.test_simulator = job.test_simulator or self.simulator


def _names_file(value: str) -> bool:
    return any(os.path.exists(x.strip("'\" ")) for x in [value, *value.strip("[]").split(",")])  # noqa: PTH110
