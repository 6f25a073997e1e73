"""Whether a baseline holds only noise."""

import numpy as np
from jaxtyping import Float

from esi_jax.recordings.signals import JUDGED_SAMPLES, Mask, Signals
from esi_jax.support import streaming
from esi_jax.support.notes import Notes

LOUDEST = 5.0  # times the baseline's usual amplitude
LEAST_SHARE = 0.3  # of the window's largest, below which it cannot hide that


def warn_of_signal(signals: Signals, rows: list[int], notes: Notes) -> None:
    """`rows` are the good channels."""
    if not signals.baseline.any():
        return
    types, window = np.array(signals.info.get_channel_types(rows)), signals.window & signals.usable
    after = window & ~signals.baseline
    for kind in dict.fromkeys(types):
        data = streaming.picked(signals.data, np.array(rows)[types == kind])
        level = np.median(streaming.excerpt(data, signals.baseline, JUDGED_SAMPLES), 1)[:, None]
        sizes = _sizes(data, level, signals.baseline)
        floor = LEAST_SHARE * _sizes(data, level, after).max(initial=0)
        if sizes.max() > max(LOUDEST * np.median(sizes), floor):
            time = signals.times[signals.baseline][sizes.argmax()]
            where = ", where it overlaps the window" * bool(window[signals.times == time].any())
            notes.warn(
                f"The baseline holds a signal at {time:.3g} s{where}. That counts as noise, and "
                "can hide a source; give baseline= a quiet span."
            )
            return


def _sizes(
    data: streaming.Long, level: Float[np.ndarray, "channels 1"], mask: Mask
) -> Float[np.ndarray, "times"]:
    """Of the field at each instant, whatever the reference and a few noisy channels do."""
    ends = (np.quantile(x - level, [0.9, 0.1], axis=0) for x in streaming.blocks(data, mask))
    return np.concatenate([np.zeros(0), *(high - low for high, low in ends)])
