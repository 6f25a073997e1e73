"""What an estimate leaves of the data, back at the sensors and in their units."""

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.head.model import TYPICAL_NOISE, HeadModel
from esi_jax.head.names import rows_of
from esi_jax.localization.result import Scalp
from esi_jax.recordings.signals import Signals
from esi_jax.support.streaming import Long, Product, stored


def scalp_of(
    signals: Signals,
    model: HeadModel,
    whitener: Float[np.ndarray, "rank channels"],
    left: Long | None,
) -> Scalp:
    typical = np.array([TYPICAL_NOISE[kind] for kind in model.channel_types])
    back = typical[:, None] * np.linalg.pinv(whitener * typical)
    names = signals.info.ch_names
    # A channel that was dropped may bear the same name in another spelling.
    exact = all(name in names for name in model.channel_names)
    rows = (
        list(map(names.index, model.channel_names))
        if exact
        else rows_of(model.channel_names, names)
    )
    order = np.argsort(rows)  # the recording's own
    info = mne.pick_info(signals.info, np.sort(rows), verbose="error")
    info["subject_info"] = None  # results travel further than recordings do

    def evoked(whitened: Long, start: float, comment: str) -> mne.Evoked:
        data = stored(Product(back[order], whitened), signals.max_gb)
        return mne.EvokedArray(data, info, start, comment, signals.nave, verbose="error")

    measured = evoked(Product(whitener, signals.data), signals.times[0], "measured")
    start = signals.times[signals.window][0]
    residual = None if left is None else evoked(left, start, "residual")
    return Scalp(measured, residual, model.sensor_positions[order])
