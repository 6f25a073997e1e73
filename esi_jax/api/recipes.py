"""What a network is trained with unless the caller says otherwise, from `conf/model/`."""

from dataclasses import replace
from typing import Any

import flax.linen as nn
import optax

from esi_jax.losses import SUITED, FromFunction, Loss
from esi_jax.models import Network
from esi_jax.support.errors import InputError, require
from esi_jax.support.presets import CONF, names, preset, read
from esi_jax.support.specs import Config, describe, instantiate
from esi_jax.training.optimizers import Optimizer


def recipe_for(network: Any) -> tuple[Network, Config]:
    """The network, and its file's tree. An object gets that of the first model of its class."""
    entries = read(CONF / "train.yaml")["defaults"]
    picks = {k: name for entry in entries if isinstance(entry, dict) for k, name in entry.items()}
    if isinstance(network, str):
        recipe = preset("model", network)
        network = instantiate(recipe["model"])
    else:
        _require_network(network)
        recipes = (preset("model", name) for name in names("model"))
        target = describe(network)["_target_"]
        own = {"picks": {"loss": SUITED[network.output]}}
        recipe = next((one for one in recipes if one["model"]["_target_"] == target), own)
        recipe = {key: recipe[key] for key in ("picks", "train") if key in recipe}
    return network, recipe | {"picks": picks | recipe.get("picks", {})}


def _require_network(network: Any) -> None:
    if isinstance(network, Network):
        return
    got = f"got {type(network).__name__}"
    if isinstance(network, type):
        got = f"got the class itself; write {network.__name__}()"
    elif isinstance(network, nn.Module):
        got += ", a plain Flax module; let it inherit from Network"
    raise InputError(f"network must be a model's name or an esi_jax.models.Network; {got}")


def as_loss(loss: Any, network: Network) -> Loss:
    if isinstance(loss, str):
        return instantiate(preset("loss", loss))
    require(
        callable(loss) and not isinstance(loss, type),
        "loss must be a name, an object such as esi_jax.losses.Cosine(), or a function (output, "
        f"sample, head); got {loss!r}",
    )
    return loss if isinstance(loss, Loss) else FromFunction(loss, network.output)


def as_optimizer(optimizer: Any, steps: int) -> tuple[optax.GradientTransformation, float, Any]:
    """The transformation, a factor on its updates, and the object that describes it, if any."""
    if isinstance(optimizer, str):
        optimizer = instantiate(preset("optimizer", optimizer))
    if type(optimizer) is Optimizer:  # its rate stays out of the compiled step
        return replace(optimizer, learning_rate=1).build(steps), optimizer.learning_rate, optimizer
    if hasattr(optimizer, "build"):
        return optimizer.build(steps), 1.0, optimizer
    require(
        hasattr(optimizer, "init") and hasattr(optimizer, "update"),
        "optimizer must be a name or an Optax transformation such as optax.adamw(1e-3); got "
        f"{optimizer!r}",
    )
    return optimizer, 1.0, None
