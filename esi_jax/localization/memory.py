"""The memory that localising takes. It follows the head and one window, and not the length."""

import numpy as np

from esi_jax.localization import windows
from esi_jax.localization.head import SourceModel
from esi_jax.methods import Method
from esi_jax.patches.atoms import COMPONENTS, SHAPES
from esi_jax.recordings.signals import BYTES_A_SAMPLE, Signals
from esi_jax.support.memory import allowed_bytes, require_memory
from esi_jax.support.streaming import LARGEST_SHARE, STRETCH_VALUES

# Bytes for each value with all of its copies, rounded up from the measured peaks.
GAIN_BYTES, ATOM_BYTES, WINDOW_BYTES, STRETCH_BYTES = 100, 32, 32, 40
LONG_ARRAYS = 6  # of the sensors, beside the estimate


def require_fit(sources: SourceModel, method: Method, signals: Signals) -> None:
    n_channels, n_sources, n_orientations = sources.model.gain.shape
    columns, n_times = n_sources * n_orientations, signals.data.shape[1]
    head = GAIN_BYTES * n_channels * columns
    if method.gives_posterior and not sources.dipoles:
        head += ATOM_BYTES * min(n_channels, COMPONENTS) * len(SHAPES) * columns
    window = WINDOW_BYTES * (columns + n_channels) * windows.length(signals)
    whole = np.array([4 * n_sources * signals.window.sum(), *[signals.data.nbytes] * LONG_ARRAYS])
    # The larger of these go to disk.
    length = float(whole[whole <= LARGEST_SHARE * allowed_bytes(signals.max_gb)].sum())
    length += BYTES_A_SAMPLE * n_times + STRETCH_BYTES * min(STRETCH_VALUES, whole[0] // 4)
    remedies = {
        head: "use fewer sources",
        window: "shorten window=, resample the recording or use fewer sources",
        length: "set window=",
    }
    what = f"localising {n_sources:,} sources in windows of {windows.length(signals):,} samples"
    require_memory(head + window + length, signals.max_gb, what, remedies[max(remedies)])
