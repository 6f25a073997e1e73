"""A training's config, whose parts are names, trees or objects: from it to objects, and back."""

import functools
import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import flax.linen as nn
import optax

from esi_jax.head import Head
from esi_jax.head.model import origin_of
from esi_jax.losses import SUITED, FromFunction, Loss
from esi_jax.models import Network
from esi_jax.support.errors import InputError, require, some
from esi_jax.support.keywords import require_known
from esi_jax.support.presets import names, preset, train_defaults
from esi_jax.support.specs import (
    OPAQUE,
    Config,
    describe,
    flatten,
    instantiate,
    own_keys,
    resolve,
)
from esi_jax.training.optimizers import Optimizer

GROUPS = ("head", "simulator", "loss", "optimizer")
FROM_FUNCTION = "esi_jax.losses.FromFunction"
LOSS_ARGUMENTS = 3  # output, sample and head


def config_for(network: Any) -> Config:
    """Return the config of `esi-jax train model=NAME`, with the names of the groups that it picks.

    A network that is an object gets the picks and the `train` of the first model of its class.
    """
    if isinstance(network, str):
        recipe = preset("model", network)
    else:
        _require_network(network)
        recipes = (preset("model", name) for name in names("model"))
        target = describe(network)["_target_"]
        own = {"picks": {"loss": SUITED[network.output]}}
        recipe = next((one for one in recipes if one["model"]["_target_"] == target), own)
        recipe = {key: recipe[key] for key in ("picks", "train") if key in recipe}
        recipe["model"] = network
    config = train_defaults() | recipe.pop("picks", {})
    return config | recipe | {"train": config["train"] | recipe.get("train", {})}


def _require_network(network: Any) -> None:
    if isinstance(network, Network):
        return
    got = f"got {type(network).__name__}"
    if isinstance(network, type):
        got = f"got the class itself; write {network.__name__}()"
    elif isinstance(network, nn.Module):
        got += ", a plain Flax module; let it inherit from Network"
    raise InputError(f"network must be a model's name or an esi_jax.models.Network; {got}")


def built(part: Any, key: str) -> Any:
    """Return the object that a tree describes. An object comes back as it is."""
    if not isinstance(part, Mapping):
        return part
    lost = [name for name, value in flatten({key: part}).items() if OPAQUE in str(value)]
    require(
        not lost,
        f"a file cannot hold the {some(lost, 3)} of the run that this config is from; give another "
        f"{key}=, or repeat that run from Python",
    )
    return instantiate(part)


def as_network(part: Any) -> Network:
    _require_network(network := built(part, "model"))
    return network


def as_loss(part: Any, network: Network) -> Loss:
    loss = _named_function(part) or built(part, "loss")
    require(
        callable(loss) and not isinstance(loss, type),
        "loss must be a name, an object such as esi_jax.losses.Cosine(), or a function (output, "
        f"sample, head); got {loss!r}",
    )
    return loss if isinstance(loss, Loss) else FromFunction(loss, network.output)


def _named_function(node: Any) -> Any:
    """Return the function `(output, sample, head)` that a tree names, with its keys, or `None`."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        return None
    name, skipped = node["_target_"], ["_target_"]
    if name == FROM_FUNCTION and str(node.get("function")).startswith(OPAQUE):  # from a folder
        name, skipped = node["function"][len(OPAQUE) : -1], ["_target_", "function", "output"]
    target = resolve(name)
    if isinstance(target, type) or not callable(target):
        return None
    options = {key: instantiate(x) for key, x in node.items() if key not in skipped}
    parameters = list(inspect.signature(target).parameters.values())
    firsts = [p for p in parameters[:LOSS_ARGUMENTS] if p.default is p.empty]
    if len(firsts) < LOSS_ARGUMENTS or any(p.name in options for p in firsts):
        return None  # it builds a loss
    require_known(options, [p.name for p in parameters[LOSS_ARGUMENTS:]], name)
    return functools.partial(target, **options)


class Optimizing(NamedTuple):
    """An optimiser as the trainer takes it, with the tree that describes it."""

    transformation: optax.GradientTransformation
    description: Config
    rate: float = 1.0
    schedule: optax.Schedule | None = None


def as_optimizer(part: Any, steps: int) -> Optimizing:
    optimizer = built(part, "optimizer")
    if type(optimizer) is Optimizer:  # its rate stays out of the compiled step
        unit, rate = replace(optimizer, learning_rate=1), optimizer.learning_rate
        return Optimizing(unit.build(steps), describe(optimizer), rate, unit.schedule(steps))
    if hasattr(optimizer, "build"):
        schedule = optimizer.schedule(steps) if isinstance(optimizer, Optimizer) else None
        return Optimizing(optimizer.build(steps), describe(optimizer), schedule=schedule)
    require(
        hasattr(optimizer, "init") and hasattr(optimizer, "update"),
        "optimizer must be a name or an Optax transformation such as optax.adamw(1e-3); got "
        f"{optimizer!r}",
    )
    return Optimizing(optimizer, describe({"optax": optimizer.update}))


def as_file(config: Config, loss: Loss, optimizer: Config, folder: Path | None) -> Config:
    """Return the config as its run's folder keeps it, with each object described or named."""
    plain = config | _head_keys(config["head"], folder)
    plain["extra_heads"] = {
        name: extra | {"head": _head_keys(extra["head"], None)["head"]}
        for name, extra in config["extra_heads"].items()
    }
    if isinstance(config["head"], Head) and plain["recording"]:
        plain["fit_simulator"] = False  # Python's simulator comes as it is to be used
    if not isinstance(config["optimizer"], Mapping):
        plain["optimizer"] = optimizer
    if isinstance(loss, FromFunction) and not isinstance(config["loss"], Mapping):
        plain["loss"] = describe(loss) | {"function": f"{OPAQUE}{_name(loss.function)}>"}
    elif isinstance(loss, FromFunction) and config["loss"]["_target_"] != FROM_FUNCTION:
        function = f"{OPAQUE}{config['loss']['_target_']}>"  # which opening the run does not need
        plain["loss"] = config["loss"] | {"_target_": FROM_FUNCTION, "function": function}
    for key in ("init_from", "continue_from"):
        is_named = isinstance(start := config[key], str | Path | None)
        plain[key] = start if is_named else getattr(start, "folder", None) or f"{OPAQUE}weights>"
    plain["callbacks"] = _names(config["callbacks"])
    metrics = _names(config["train"]["validation_metrics"])
    plain = describe(plain | {"train": config["train"] | {"validation_metrics": metrics}})
    if not all(isinstance(config[key], Mapping) for key in ("model", "loss", "simulator")):
        flat = flatten(plain)
        modules = {
            str(flat[key]).removeprefix(OPAQUE).rpartition(".")[0] for key in own_keys(plain)
        }
        plain["imports"] = sorted(x for x in modules if x and x != "__main__" and "<" not in x)
    return plain


def _head_keys(head: Any, folder: Path | None) -> Config:
    """Return the keys that would make a head again, or else name the folder that stores it."""
    if not isinstance(head, Head):
        return {"head": head}
    origin = origin_of(head)
    return (origin and origin.recipe) or {"head": {"stored": str(folder or f"{OPAQUE}head>")}}


def _name(function: Any) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}"


def _names(functions: Any) -> Any:
    if isinstance(functions, list | tuple):
        return list(map(_names, functions))
    return _name(functions) if callable(functions) else functions
