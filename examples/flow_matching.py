"""Draw sources from their posterior, by flow matching (Lipman et al. 2023)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import esi_jax
from esi_jax.losses import Loss
from esi_jax.models import Network


class Flow(Network):
    """Moves noise to the sources along straight paths. Calling it draws one sample."""

    steps: int = 8

    def setup(self):
        self.hidden = [nn.Dense(128) for _ in range(2)]

    @nn.compact
    def destination(self, sensors, state, time):
        """Where the path that passes through `state` at `time` is expected to end."""
        features = jnp.concatenate([sensors, time * state, time + 0 * sensors[:, :1]], 1).mT
        for layer in self.hidden:
            features = nn.gelu(layer(features))
        return nn.Dense(state.shape[1], name="read_out")(features).mT

    def __call__(self, sensors, head, train):
        shape = (len(sensors), head.n_columns, sensors.shape[2])
        state = jax.random.normal(self.make_rng("sample"), shape)
        for step in range(self.steps):
            end = self.destination(sensors, state, step / self.steps)
            state += (end - state) / (self.steps - step)
        return state


class FlowMatching(Loss):
    """It leaves `output` unused, so no sample is drawn in a training step."""

    def __call__(self, output, sample, head, apply, key):
        noise_key, time_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, sample.sources.shape)
        time = jax.random.uniform(time_key, (len(noise), 1, 1))
        state = (1 - time) * noise + time * sample.sources
        end = apply(sample.sensors, state, time, method="destination")
        return ((end - sample.sources) ** 2).mean((1, 2))


head = esi_jax.make_head(montage="biosemi32", n_sources=48)
simulator = esi_jax.make_simulator("erp", snr_db=10, n_times=10, sfreq=50)
parts = {"head": head, "simulator": simulator, "loss": FlowMatching()}
untrained = esi_jax.train(Flow(), optimizer=optax.sgd(0), steps=1, **parts)
trained = esi_jax.train(Flow(), optimizer=optax.adam(3e-3), steps=800, **parts)

# The estimate is the mean of the draws, and their standard deviation is its spread.
methods, options = {"trained": trained, "untrained": untrained}, {"runs": {"draws": 8}}
scores = esi_jax.evaluate(methods, simulator=simulator, options=options, metrics="rmse")
print(scores.groupby("method")["rmse"].mean())
