"""A network, a loss and a metric for my_study.yaml."""

import flax.linen as nn
import jax.numpy as jnp

from esi_jax.models import Network


class Perceptron(Network):
    hidden: int = 64

    @nn.compact
    def __call__(self, sensors, head, train):
        features = nn.relu(nn.Dense(self.hidden)(sensors.mT))
        return nn.Dense(head.n_sources)(features).mT


def sparse_cosine(output, sample, head, sparsity=0.0):
    """One minus the cosine with the true sources, and a penalty on a wide estimate."""
    output, truth = (
        x / jnp.sqrt((x**2).sum((1, 2), keepdims=True) + 1e-12) for x in (output, sample.sources)
    )
    return 1 - (output * truth).sum((1, 2)) + sparsity * jnp.abs(output).sum((1, 2))


def energy_inside(case):
    """The share of the estimate's energy that lies on the true sources."""
    energy = (case.estimate**2).sum(1)
    return (energy * case.sample.sources.any(1)).sum() / energy.sum()
