"""All that it takes to know, open and resume the folders of earlier releases."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from esi_jax.support.files import fingerprint
from esi_jax.support.specs import Config, flatten

# The first release's spelling of what has since moved, and the defaults of keys that came later.
_MOVED = {"esi_jax.losses.": "esi_jax.training.losses."}
_ADDED: Config = {
    "electrode_frame": None,
    "imports": [],
    "head_error": "auto",
    "in_order": False,
    "reads_courses": False,
    "output_scale": 1,
    "error_unit": 1,
    "rectified": False,
    "seeds": None,
    "methods": [],
    "networks": [],
    "conditions": None,
    "atlas": None,
    "subjects_dir": None,
    "true_heads": None,
    "true_seed": None,
    "brain_noise": None,
    "distortion": 0,
    "recorded": None,
    "recorded_share": [0.5, 1],
    "additions": None,
    "name": None,
    "ema": None,
    "profile": False,
    "validation_metrics": ["rmse", "le"],
    "callbacks": [],
    "continue_from": None,
    "test_simulator": None,
    "test_set": None,
    "dry_run": False,
    "init_layers": None,
    "simulator.baseline": None,
    "count_weights": None,
    "on_medial_wall": True,
    "in_target": True,
    "symmetry": 0,
    "faintest_db": None,
    "orientation": None,
    "tasks": {},
    "tune": {},
    "checks": [],
}
# Format 2's guesses at a head and an optimiser from Python, which are now compared themselves.
GUESSED_KEYS = ("head.fingerprint", "optimizer.optax")
# Before format 3 a result did not list its files. These are the ones that another may not have.
UNLISTED_FILES = (
    *("estimate-?h.stc", "estimate-vl.stc", "estimate-stc.h5", "sources-src.fif.gz", "labels.csv"),
    *("measured-ave.fif", "residual-ave.fif"),
    *(f"{name}-?h.func.gii" for name in ("estimate", "probability", "spread")),
    *(f"{name}.nii.gz" for name in ("estimate", "probability", "spread")),
)
# What `cednet_paper` and `dae` had before their output had a unit.
_PAPER_RECIPE_THEN: Config = {
    "model.in_order": False,
    "model.output_scale": 1,
    "loss.error_unit": 1,
}
_RECIPE = ("model", "simulator", "loss", "optimizer", "train")  # what a model's file chooses


def as_first_released(config: Mapping[str, Any], section: str = "") -> Config:
    """One spelling for all releases, so that each knows the folders of those before it."""
    spelt: Config = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            value = as_first_released(value, "simulator" if "waveform" in value else key)
        for new, old in _MOVED.items() if key == "_target_" else []:
            value = value.replace(new, old)
        if all(name not in _ADDED or value != _ADDED[name] for name in (key, f"{section}.{key}")):
            spelt[key] = value
    return spelt


def with_present_target(node: Any) -> Any:
    """A stored part's config, with its class under the name that it has now."""
    for new, old in _MOVED.items() if isinstance(node, Mapping) and "_target_" in node else []:
        node = {**node, "_target_": str(node["_target_"]).replace(old, new)}
    return node


def changed_keys(
    old: Mapping[str, Any], new: Mapping[str, Any], ignored: tuple[str, ...]
) -> list[str]:
    """How two releases' configs differ, in words, apart from keys that start with `ignored`."""
    before, after = (flatten(as_first_released(config)) for config in (old, new))
    return [
        f"{key} was {before.get(key)}, now {after.get(key)}"
        for key in sorted(before | after)
        if before.get(key) != after.get(key) and not key.startswith(ignored)
    ]


def recipe_of_format_1(
    stored: Config,
    began_with: Sequence[str],
    config: Config,
    overrides: Sequence[str],
    incidental: tuple[str, ...],
) -> Config:
    """`config`, but with the stored recipe if these same arguments began the run.

    The defaults have improved since, and a run must end under those that it started with.
    """

    def decisive(arguments: Sequence[str]) -> list[str]:
        return sorted(a for a in arguments if not a.lstrip("+").startswith((*incidental, "hydra")))

    if decisive(began_with) != decisive(overrides):
        return config
    recipe = {group: dict(stored[group]) for group in _RECIPE}
    for group, key in (name.split(".") for name in incidental if name.startswith(_RECIPE)):
        if key in recipe[group] and any(a.startswith(f"{group}.{key}=") for a in overrides):
            recipe[group][key] = config[group][key]
    return config | recipe


def paper_recipe_then(stored: Config, config: Config, given: Sequence[str]) -> Config:
    """`config`, with the earlier values of that recipe if the stored run began with them.

    Keys that are among the `given` ones keep their values.
    """
    began_before = "output_scale" not in stored["model"]
    if not began_before or config["model"].get("output_scale", 1) == 1:
        return config
    config = config | {group: dict(config[group]) for group in ("model", "loss")}
    for name, value in _PAPER_RECIPE_THEN.items():
        group, key = name.split(".")
        if name not in given and key in config[group]:
            config[group][key] = value
    return config


def input_fingerprint(files: Sequence[Path]) -> str:
    """As formats 1 and 2 took it: of each file's first megabyte and its size."""
    parts: list[Any] = []
    for path in files:
        with path.open("rb") as file:
            parts += [file.read(2**20), path.stat().st_size]
    return fingerprint(*parts)
