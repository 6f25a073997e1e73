"""The LeadNet weights that ship with the package, beside the config that made them."""

import functools
from pathlib import Path

import jax.numpy as jnp
import yaml
from flax.traverse_util import flatten_dict, unflatten_dict

from esi_jax.files import read_arrays, write_arrays, write_text
from esi_jax.runs.estimator import estimator_from
from esi_jax.runs.run import Run

FOLDER = Path(__file__).parent
NAMES = ("leadnet",)


@functools.cache
def load(name: str) -> Run:
    config = yaml.safe_load((FOLDER / f"{name}.yaml").read_text(encoding="utf-8"))
    weights = {key: jnp.asarray(x) for key, x in read_arrays(FOLDER / f"{name}.npz").items()}
    return Run(estimator_from(config), unflatten_dict(weights, sep="/"))


def replace_with(run: Run, config: Path) -> None:
    """Ship another run's weights; see `experiments/ship_leadnet.py`."""
    write_arrays(FOLDER / "leadnet.npz", flatten_dict(run.variables, sep="/"))
    settings = yaml.safe_load(config.read_text(encoding="utf-8")) | {"out": None}
    write_text(FOLDER / "leadnet.yaml", yaml.safe_dump(settings, sort_keys=False))
