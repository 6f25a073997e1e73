"""Pure simulators: `(key, head) -> Sample`, ready for `jit` and `vmap`.

Example:
    >>> simulator = Simulator(space=Patches(count=2), noise=Noise(snr_db=10))
    >>> esi_jax.draw(simulator, esi_jax.make_head(n_sources=100), 3).centres.shape
    (3, 2)
"""

from esi_jax.simulate.neural_mass import RestingActivity, Spikes
from esi_jax.simulate.noise import LeadFieldError, Noise
from esi_jax.simulate.patches import Patches, Rings
from esi_jax.simulate.simulator import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.simulate.waveforms import BasisMix, Bumps, DampedSines, Steady, Waveform

__all__ = [
    "BasisMix",
    "Bumps",
    "DampedSines",
    "LeadFieldError",
    "Mixture",
    "Noise",
    "Patches",
    "RestingActivity",
    "Rings",
    "Sample",
    "Simulator",
    "Spikes",
    "Steady",
    "Stream",
    "Waveform",
    "draw_batch",
]
