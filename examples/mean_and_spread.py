"""A network that says how sure it is: a Gaussian for each source, trained by its likelihood."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import esi_jax
from esi_jax.models import Network


class Gaussian(NamedTuple):
    sources: jax.Array
    spread: jax.Array


class MeanAndSpread(Network):
    @nn.compact
    def __call__(self, sensors, head, train):
        features = nn.gelu(nn.Dense(128)(nn.gelu(nn.Dense(128)(sensors.mT))))
        mean, spread = jnp.split(nn.Dense(2 * head.n_columns)(features).mT, 2, axis=1)
        return Gaussian(mean, nn.softplus(spread) + 0.1)


def likelihood(output, sample, head):
    """The mean learns by its squared error, or a wide spread would excuse it from learning."""
    mean = jax.lax.stop_gradient(output.sources)
    surprise = -jax.scipy.stats.norm.logpdf(sample.sources, mean, output.spread)
    return ((output.sources - sample.sources) ** 2 + 0.1 * surprise).mean((1, 2))


def nll(case):
    """A metric gets the whole output too, in nA·m."""
    return -jax.scipy.stats.norm.logpdf(case.sample.sources, *case.output).mean()


evoked = esi_jax.example_evoked()
head = esi_jax.make_head(recording=evoked, n_sources=64)
simulator = esi_jax.make_simulator("erp", snr_db=[0, 15], n_times=20, sfreq=100)
parts = {"head": head, "simulator": simulator, "loss": likelihood}
untrained = esi_jax.train(MeanAndSpread(), optimizer=optax.sgd(0), steps=1, **parts)
trained = esi_jax.train(MeanAndSpread(), optimizer=optax.adam(3e-3), steps=600, **parts)

methods = {"trained": trained, "untrained": untrained}
scores = esi_jax.evaluate(methods, simulator=simulator, metrics=["rmse", nll])
print(scores.groupby("method")[["rmse", "nll"]].mean())

result = esi_jax.analyze(evoked, method=trained, window=[0.08, 0.12])
peak = result.peaks[0]
print(f"{peak['amplitude']:.2g} ± {result.spread[peak['source'], result.instant]:.2g} A·m")
