"""The weights that ship with the package, beside the configs that made them.

A network that works on one head alone has its `head` and its `clock` in that config.
"""

import functools
from pathlib import Path

import jax
import yaml
from flax.traverse_util import flatten_dict, unflatten_dict

from esi_jax.head.model import Origin, WhitenedHead
from esi_jax.runs.estimator import estimator_from
from esi_jax.runs.run import Clock, Run
from esi_jax.support.files import read_arrays, write_arrays, write_text
from esi_jax.support.specs import Config, instantiate

FOLDER = Path(__file__).parent


@functools.cache
def load(name: str) -> Run:
    config = yaml.safe_load((FOLDER / f"{name}.yaml").read_text(encoding="utf-8"))
    weights = jax.device_put(read_arrays(FOLDER / f"{name}.npz"))
    estimator, variables = estimator_from(config), unflatten_dict(weights, sep="/")
    if estimator.network.any_head:
        return Run(estimator, variables)
    # Built here, because the template's surfaces are FreeSurfer's and do not ship.
    model = instantiate(config["head"])
    origin = Origin(WhitenedHead(model, model.typical_whitener()), recipe={"head": config["head"]})
    return Run.of(estimator, variables, origin.head(), Clock(**config["clock"]), ())


def store(name: str, run: Run, config: Config) -> None:
    """Ship a run's weights, beside a config that has at least its `model` and its `loss`.

    A network of one head also needs its `head` there, and that must be a template's.
    """
    write_arrays(FOLDER / f"{name}.npz", flatten_dict(run.variables, sep="/"))
    if run.clock:
        config = config | {"clock": run.clock._asdict()}
    write_text(FOLDER / f"{name}.yaml", yaml.safe_dump(config, sort_keys=False))
