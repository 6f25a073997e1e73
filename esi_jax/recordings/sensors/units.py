"""Put EEG in volts. What MNE or a file states is trusted; only a bare matrix is guessed at."""

import mne
import numpy as np

from esi_jax.recordings.options import VOLTS
from esi_jax.recordings.signals import JUDGED_SAMPLES, Signals
from esi_jax.support import streaming
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

# Scalp EEG varies by less than 2 mV, and even a long average by more than 0.02 µV.
LARGEST_IN_VOLTS, SMALLEST_IN_MICROVOLTS = 2e-3, 2e-2
IMPOSSIBLE_VOLTS = (1e-10, 0.05)  # wide, since unfiltered amplifiers drift by millivolts


def convert_to_volts(
    signals: Signals, names: list[str], unit: str | None, has_unit: bool, notes: Notes
) -> float:
    """Rescale the EEG of `signals` in place, judging by those in `names`, and return the factor."""
    eeg = mne.pick_types(signals.info, eeg=True, exclude=[])
    judged = [row for row in eeg if signals.info.ch_names[row] in names]
    if not judged:
        return 1.0
    part = streaming.excerpt(signals.data, signals.usable, JUDGED_SAMPLES)[judged]
    size = np.median(part.std(1) if part.shape[1] > 1 else np.abs(part[:, 0]))
    if unit:
        notes.add(f"Took the EEG to be in {unit}, as told.")
    elif not has_unit:
        require(
            not LARGEST_IN_VOLTS < size < SMALLEST_IN_MICROVOLTS,
            f"EEG that varies by {size:.2g} could be in V, mV or µV; give unit=V, unit=mV or "
            "unit=uV",
        )
        unit = "uV" if size > LARGEST_IN_VOLTS else "V"
        notes.add(
            f"The file states no unit. Took the EEG to be in {unit.replace('u', 'µ')}, since it "
            f"varies by {size:.2g}; unit= overrides this."
        )
    factor = VOLTS[unit or "V"]
    for span in streaming.spans(*signals.data.shape) if factor != 1 else ():
        signals.data[eeg, span] *= factor
    if size and not IMPOSSIBLE_VOLTS[0] < size * factor < IMPOSSIBLE_VOLTS[1]:
        notes.warn(
            f"The EEG varies by {size * factor:.2g} V, which no scalp does, so amplitudes will be "
            "wrong. If its numbers are in another unit, give unit=uV or unit=mV."
        )
    return factor
