"""Bring the run of an earlier release into the terms of the present one, to resume it."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from esi_jax.head import Head
from esi_jax.runs.behaviour import Behaviour
from esi_jax.runs.record import INCIDENTAL, Record, libraries_of
from esi_jax.simulate import Mixture, Sample, Simulator
from esi_jax.simulate.settings import each_part
from esi_jax.support.files import content_hash, fingerprint, read_json
from esi_jax.support.specs import Config, flatten, keys_of

BEHAVIOUR = "behaviour.json"  # format 3's part of a record
_RECIPE = ("model", "simulator", "loss", "optimizer", "train")  # what a model's file chooses
# What `cednet_paper` and `dae` had before their output had a unit.
_PAPER_RECIPE_THEN: Config = {
    "model": {"in_order": False, "output_scale": 1},
    "loss": {"error_unit": 1},
}


def as_begun(
    manifest: Mapping[str, Any], stored: Config, config: Config, overrides: Sequence[str]
) -> Config:
    """Return `config` with the defaults that the stored run began with, which it must end with."""
    given, model = keys_of(overrides), config["model"]
    has_unit = isinstance(model, Mapping) and model.get("output_scale", 1) != 1
    if has_unit and "output_scale" not in stored["model"]:
        for group, values in _PAPER_RECIPE_THEN.items():
            if isinstance(now := config[group], dict):
                old = {k: x for k, x in values.items() if k in now and f"{group}.{k}" not in given}
                config = config | {group: now | old}
    if manifest["format_version"] > 1 or _decisive(manifest["overrides"]) != _decisive(overrides):
        return config
    recipe = {group: dict(stored[group]) for group in _RECIPE}
    recipe["train"] = config["train"] | recipe["train"]  # which has gained keys since
    for group, _, key in (name.partition(".") for name in given if name.startswith(INCIDENTAL)):
        if group in recipe:
            recipe[group][key] = config[group][key]
    return config | recipe


def _decisive(overrides: Sequence[str]) -> list[str]:
    return sorted(x for x in overrides if not x.lstrip("+").startswith((*INCIDENTAL, "hydra")))


def simulator_as_begun(simulator: Any, format_version: int) -> Any:
    """Return it without the window for its SNR, which `fit_to` did not set before format 3."""
    if format_version >= 3 or not isinstance(simulator, Simulator | Mixture):
        return simulator
    return each_part(simulator, lambda part: replace(part, snr_window=None))


@dataclass(frozen=True, eq=False)
class AsFormat1:
    """Hides a simulator from the trainer, so its noise is drawn whole, and again in every epoch."""

    simulator: Simulator | Mixture

    @property
    def n_times(self) -> int:
        return self.simulator.n_times

    @property
    def sfreq(self) -> int | float:
        return self.simulator.sfreq

    def __call__(self, key: Any, head: Head) -> Sample:
        return self.simulator(key, head)


def stored_parts(folder: Path, manifest: Mapping[str, Any]) -> Record:
    """Return what format 3 kept of a run's parts and first weights. Earlier ones kept nothing."""
    known = Record(libraries=libraries_of(manifest.get("made_by")))
    if not (folder / BEHAVIOUR).exists():
        return known
    stored = read_json(folder / BEHAVIOUR)
    files = {"init_from": stored["parts"].pop("init_from")["literals"]}
    parts = {name: x and Behaviour(x["outputs"]) for name, x in stored["parts"].items()}
    return known._replace(files=files, parts=parts, draws=stored["random_numbers"])


def comparable(
    then: Record, manifest: Mapping[str, Any], stored: Config, now: Record, config: Config
) -> tuple[Record, Record]:
    """Return both records in the terms that a run without `record.json` has.

    Those are its `stored` config, which only a command wrote in full, and one hash of its files.
    """
    by_command = "_target_" in stored["head"]
    asked = config if by_command else now.settings
    keys = [key for key in stored if key not in ("head", "max_gb")]
    settings: Any = [{key: one.get(key) for key in keys} for one in (stored, asked)]
    if (
        manifest["format_version"] < 3
        and "optax" in stored["optimizer"].keys() & asked["optimizer"]
    ):
        settings[0]["optimizer"] = asked["optimizer"]  # format 2 guessed at it, and often wrongly
    names = [str(one["loss"].get("function")) for one in settings]
    if names[1].endswith("." + names[0].removeprefix("<object ")):  # it had no module then
        settings[0]["loss"] = stored["loss"] | {"function": names[1]}

    flat = sorted(x for x in flatten(asked).items() if not x[0].startswith(INCIDENTAL))
    paths = [Path(x) for _, x in flat if isinstance(x, str) and os.path.isfile(x)]  # noqa: PTH113
    whole = manifest["format_version"] >= 3
    marks = map(content_hash, paths) if whole else (x for path in paths for x in _start_of(path))
    files = {key: now.files[key] for key, x in flat if isinstance(x, list) and key in now.files}
    files |= {"an input file": fingerprint(*marks), "init_from": now.files["init_from"]}
    known = {"an input file": manifest["inputs"]}
    if stored.get("init_from") or not files["init_from"]:  # which the settings then vouch for
        known["init_from"] = files["init_from"]

    parts = {name: x for name, x in now.parts.items() if "first state" not in name}
    others = {"extra_heads": parts["extra_heads"]} | dict(then.parts)
    has_other_callbacks = by_command and stored.get("callbacks", []) != config["callbacks"]
    code = dict(now.code) | ({"set of callbacks": "others"} if has_other_callbacks else {})
    if re.search(r"\.(Spikes|RestingActivity)\b", str(stored["simulator"])):
        code["neural-mass bank"] = "integrated on the device, which each did in its own way"
    return (
        then._replace(
            settings=settings[0], files=known | dict(then.files), code=code, parts=others
        ),
        now._replace(settings=settings[1], files=files, parts=parts),
    )


def _start_of(path: Path) -> tuple[bytes, int]:
    """Return what formats 1 and 2 hashed of a file: its first megabyte and its size."""
    with path.open("rb") as file:
        return file.read(2**20), path.stat().st_size
