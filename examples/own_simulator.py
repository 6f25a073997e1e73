"""Put a simulator together from the package's parts and a waveform of your own."""

import jax
import jax.numpy as jnp

import esi_jax
from esi_jax.simulate import Noise, Patches, Simulator, Waveform


class Onsets(Waveform):
    """Each of `count` sources switches on at a random time."""

    def __call__(self, key, count, times):
        starts = jax.random.uniform(key, (count, 1), maxval=times[-1])
        return jnp.where(times >= starts, 1.0, 0.0)


head = esi_jax.make_head(n_sources=100)
simulator = Simulator(
    space=Patches(count=2, area=(5, 20)), waveform=Onsets(), noise=Noise(snr_db=10, background=0.5)
)
batch = esi_jax.draw(simulator, head, 8, seed=0)
print(batch.sensors.shape, batch.sources.shape)

scores = esi_jax.evaluate(
    "sloreta", head=head, simulator=simulator, vary="snr", levels=[-10, 20], metrics="rmse"
)
print(scores.groupby("level")["rmse"].mean())
