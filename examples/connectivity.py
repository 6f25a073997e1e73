"""From single trials to coherence between regions. Needs `pip install mne-connectivity`.

Two simulated regions share a rhythm of 10 Hz, a quarter of a cycle apart.
"""

import mne
import numpy as np
from mne_connectivity import spectral_connectivity_epochs

import esi_jax
from esi_jax.head.template import cortex_head

rng, times, head = np.random.default_rng(0), np.arange(250) / 250, cortex_head()
places = [(-40, -25, 52), (15, -90, 10)]  # the left hand area, and the right visual cortex
sources = [np.linalg.norm(head.space.positions - place, axis=1).argmin() for place in places]
phases = rng.uniform(0, 2 * np.pi, (40, 1, 1)) + np.array([[0], [np.pi / 2]])
data = head.gain[:, sources, 0] @ (20e-9 * np.sin(2 * np.pi * 10 * times + phases))
info = mne.create_info(list(head.channel_names), 250.0, "eeg")
epochs = mne.EpochsArray(data + rng.normal(0, 2e-6, data.shape), info)

localizer = esi_jax.make_localizer(epochs, noise_cov=mne.make_ad_hoc_cov(info), method="dspm")
regions = localizer.label_time_courses(epochs)  # Epochs, with a channel for each region
coupling = spectral_connectivity_epochs(regions, method="imcoh", fmin=9, fmax=11, faverage=True)
matrix = np.abs(coupling.get_data("dense")[..., 0])
pair = [regions.ch_names[i] for i in np.unravel_index(matrix.argmax(), matrix.shape)]
print(f"The strongest imaginary coherence is {matrix.max():.2f}, of {pair[0]} and {pair[1]}")
