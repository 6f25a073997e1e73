import functools

import jax
import jax.numpy as jnp
import numpy as np

from esi_jax.commands import config
from esi_jax.head.model import WhitenedHead
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import draw_batch
from esi_jax.support.presets import preset
from esi_jax.support.specs import instantiate
from esi_jax.training.settings import Settings
from esi_jax.training.step import Trainer

# A whole training run in a few seconds.
TINY_RUN = [
    "model=cnn1d",
    "model.filters=64",
    "optimizer=quick",
    "simulator=tbf",
    "loss=relative",
    "head.n_sources=100",
    "train.test_samples=8",
    "train.validation_samples=8",
    "train.validate_every=10",
    "train.checkpoint_every=10",
    "train.patience=null",
]


def template(name="template_eeg", **changes):
    return instantiate(preset("head", name) | changes)


def on_device(model):
    model = model.fixed()
    return WhitenedHead(model, model.typical_whitener()).to_device()


def simulator(name, head, **changes):
    """`space__count=2` stands for `simulator.space.count=2`."""
    overrides = [f"simulator.{key.replace('__', '.')}={value}" for key, value in changes.items()]
    return instantiate(
        config.load("evaluate", [f"simulator={name}", *overrides])["simulator"]
    ).prepare(head)


def draw(name, head, count, **changes):
    sample = jax.jit(functools.partial(draw_batch, simulator(name, head, **changes)))
    return jax.device_get(sample(jax.random.key(7), jnp.arange(count), head))


def build_trainer(settings):
    network, loss, optimizer = (instantiate(settings[k]) for k in ("model", "loss", "optimizer"))
    train = Settings(**settings["train"])
    return Trainer(Estimator(network, loss), optimizer.build(train.steps), train, settings["seed"])


def relative_error(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)
