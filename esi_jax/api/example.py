"""A recording to try things on, which needs no file."""

import mne
import numpy as np

from esi_jax.head.template import cortex_head
from esi_jax.support.errors import require_count

HAND_AREA_MM = (-40, -25, 52)


def example_evoked(seed: int = 0) -> mne.Evoked:
    """A simulated response of the template's left hand area, at (−40, −25, 52) mm.

    Args:
        seed: Of the noise, which is 0.2 µV on each channel.

    Returns:
        64 electrodes with 10-05 names, in volts, from −0.2 to 0.3 s at 250 Hz. The source peaks
        with 40 nA·m at 0.1 s.

    Example:
        >>> esi_jax.example_evoked().data.shape
        (64, 126)
    """
    require_count("seed", seed, minimum=0)
    model, times = cortex_head(), np.arange(-50, 76) / 250
    source = np.linalg.norm(model.space.positions - HAND_AREA_MM, axis=1).argmin()
    field = model.gain[:, source, 0] / model.space.moments[source]
    data = np.outer(field, 40e-9 * np.exp(-(((times - 0.1) / 0.025) ** 2)))
    data += np.random.default_rng(seed).normal(0, 2e-7, data.shape)
    info = mne.create_info(list(model.channel_names), 250.0, "eeg")
    return mne.EvokedArray(data, info, times[0], "simulated", verbose="error")
