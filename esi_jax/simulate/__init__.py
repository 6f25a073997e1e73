"""Pure simulators: `(key, head) -> Sample`, ready for `jit` and `vmap`.

Example:
    >>> simulator = Simulator(space=Patches(count=2), noise=Noise(snr_db=10))
    >>> esi_jax.draw(simulator, esi_jax.make_head(n_sources=100), 3).centres.shape
    (3, 2)
"""

from esi_jax.simulate.additions import Addition, Kind
from esi_jax.simulate.artefacts import BadChannels, DeepSource, Eyes, Heart, Muscle
from esi_jax.simulate.baseline import Baseline
from esi_jax.simulate.cortical import Mirrored, Rhythm, WeakSources, Widespread
from esi_jax.simulate.neural_mass import RestingActivity, Spikes
from esi_jax.simulate.noise import LeadFieldError, Noise
from esi_jax.simulate.patches import Patches, Rings
from esi_jax.simulate.simulator import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.simulate.unlabelled import Unlabelled
from esi_jax.simulate.waveforms import BasisMix, Bumps, DampedSines, SmoothCourses, Steady, Waveform

__all__ = [
    "Addition",
    "BadChannels",
    "Baseline",
    "BasisMix",
    "Bumps",
    "DampedSines",
    "DeepSource",
    "Eyes",
    "Heart",
    "Kind",
    "LeadFieldError",
    "Mirrored",
    "Mixture",
    "Muscle",
    "Noise",
    "Patches",
    "RestingActivity",
    "Rhythm",
    "Rings",
    "Sample",
    "Simulator",
    "SmoothCourses",
    "Spikes",
    "Steady",
    "Stream",
    "Unlabelled",
    "Waveform",
    "WeakSources",
    "Widespread",
    "draw_batch",
]
