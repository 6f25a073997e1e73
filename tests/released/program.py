"""A user's program, written against 1869f95. It made the fixtures' `python_*` folders."""

import flax.linen as nn
import mne
import optax

import esi_jax
from esi_jax.models import CNN1D, Network


class Perceptron(Network):
    hidden: int = 8

    @nn.compact
    def __call__(self, sensors, head, train):
        return nn.Dense(head.n_sources)(nn.relu(nn.Dense(self.hidden)(sensors.mT))).mT


def squared_error(output, sample, head):
    return ((output - sample.sources) ** 2).mean((1, 2))


def head():
    return esi_jax.make_head(montage="biosemi16", n_sources=40)


SHORT = {"steps": 60, "batch_size": 8, "test_samples": 8, "validation_samples": 8}
SHORT |= {"validate_every": 20, "checkpoint_every": 20, "patience": None, "progress": False}


def own_parts(out, rate=1e-2):
    parts = {"loss": squared_error, "optimizer": optax.adam(rate), "simulator": "erp"}
    return esi_jax.train(Perceptron(), head=head(), out=out, **parts, **SHORT)


def named_parts(out):
    parts = {"loss": "relative", "optimizer": "quick", "simulator": "tbf"}
    return esi_jax.train(CNN1D(filters=8), head=head(), out=out, **parts, **SHORT)


def scored(out):
    methods = {"mine": "python_run", "sloreta": "sloreta"}
    return esi_jax.evaluate(methods, samples=4, metrics=["rmse", "le"], out=out)


def saved(out):
    evoked = mne.read_evokeds("sub-01-ave.fif", 0, verbose="error")
    return esi_jax.analyze(evoked, head_options={"n_sources": 100}).save(out)
