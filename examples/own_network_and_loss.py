"""Train a network and a loss of your own, and score them beside a method of your own."""

import flax.linen as nn
import optax

import esi_jax
from esi_jax.models import Network


class Perceptron(Network):
    """The same two layers on each instant. Sensors arrive as batch × channels × times."""

    hidden: int = 128

    @nn.compact
    def __call__(self, sensors, head, train):
        features = nn.relu(nn.Dense(self.hidden)(sensors.mT))
        return nn.Dense(head.n_sources)(features).mT


def angle(output, sample, head):
    """One value for each sample of the batch."""
    estimate, truth = (x.reshape(len(x), -1) for x in (output, sample.sources))
    return optax.cosine_distance(estimate, truth)


def back_projection(sensors, head):
    return head.lead_field.T @ sensors


head = esi_jax.make_head(n_sources=100)
simulator = esi_jax.make_simulator("tbf", snr_db=5)
run = esi_jax.train(
    Perceptron(), head=head, simulator=simulator, loss=angle, optimizer=optax.adam(3e-3), steps=400
)
scores = esi_jax.evaluate([run, back_projection], simulator=simulator, samples=50, metrics="rmse")
print(scores.groupby("method")["rmse"].mean())
