"""The LeadNet weights that ship with the package, beside the config that made them."""

from pathlib import Path

import jax.numpy as jnp
import yaml
from flax.traverse_util import flatten_dict, unflatten_dict

from esi_jax.files import read_arrays, write_arrays, write_text
from esi_jax.training.estimator import Run, estimator_from

FOLDER = Path(__file__).parent
WEIGHTS, CONFIG = FOLDER / "leadnet.npz", FOLDER / "leadnet.yaml"


def load() -> Run:
    config = yaml.safe_load(CONFIG.read_text(encoding="utf-8"))
    weights = {name: jnp.asarray(array) for name, array in read_arrays(WEIGHTS).items()}
    return Run(estimator_from(config), unflatten_dict(weights, sep="/"), None, None)


def replace_with(run: Run, config: Path) -> None:
    """Ship another run's weights; see `experiments/ship_leadnet.py`."""
    write_arrays(WEIGHTS, flatten_dict(run.variables, sep="/"))
    settings = yaml.safe_load(config.read_text(encoding="utf-8")) | {"out": None}
    write_text(CONFIG, yaml.safe_dump(settings, sort_keys=False))
