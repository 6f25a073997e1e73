"""The spellings and files of earlier releases, by which their folders are known again."""

import math
from collections.abc import Mapping
from typing import Any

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
    "ripple": 0,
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
    "fit_simulator": True,
    "contrast": None,
    "halves_by": "depth",
}
# Before format 3 a result did not list its files. These are the ones that another may not have.
UNLISTED_FILES = (
    *("estimate-?h.stc", "estimate-vl.stc", "estimate-stc.h5", "sources-src.fif.gz", "labels.csv"),
    *("measured-ave.fif", "residual-ave.fif"),
    *(f"{name}-?h.func.gii" for name in ("estimate", "probability", "spread")),
    *(f"{name}.nii.gz" for name in ("estimate", "probability", "spread")),
)


def as_first_released(config: Mapping[str, Any], section: str = "") -> Config:
    """Return the config in one spelling for all releases, without keys at a later default."""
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
    """Return a stored part's config, with its class under the name that it has now."""
    for new, old in _MOVED.items() if isinstance(node, Mapping) and "_target_" in node else []:
        node = {**node, "_target_": str(node["_target_"]).replace(old, new)}
    return node


def changed_keys(
    old: Mapping[str, Any], new: Mapping[str, Any], ignored: tuple[str, ...]
) -> list[str]:
    """Return how two configs differ, in words, apart from keys that start with `ignored`."""
    before, after = (flatten(as_first_released(config)) for config in (old, new))
    return [
        f"{key} was {before.get(key)}, now {after.get(key)}"
        for key in sorted(before | after)
        if not _is_equal(before.get(key), after.get(key)) and not key.startswith(ignored)
    ]


def _is_equal(old: Any, new: Any) -> bool:
    """A setting that was measured on a recording has other last digits on another processor."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_is_equal, old, new))
    are_floats = isinstance(old, float) and isinstance(new, float)
    return math.isclose(old, new, rel_tol=1e-9) if are_floats else bool(old == new)
