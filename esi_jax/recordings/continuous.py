"""Any stretch of a continuous recording, read from its file and filtered as the whole would be."""

import functools
import itertools

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.recordings import trials
from esi_jax.recordings.options import Interval
from esi_jax.support.errors import require
from esi_jax.support.memory import require_memory
from esi_jax.support.notes import Notes
from esi_jax.support.streaming import STRETCH_VALUES

Data = Float[np.ndarray, "channels times"]
FILTER_COPIES = 4  # of a block with its margins


def note_filter(band: Interval, sfreq: float, notes: Notes) -> None:
    nyquist = sfreq / 2
    require(max(filter(None, band)) < nyquist, f"band must stay below {nyquist:g} Hz")
    notes.add(f"Filtered to {band[0] or 0:g}–{band[1] or nyquist:g} Hz (MNE's zero-phase FIR).")


def real(data: Data) -> Data:
    require(not np.iscomplexobj(data), "the data are complex; give their real part or envelope")
    return data


class Continuous:
    """Gives what `raw.filter(*band, skip_by_annotation=("edge", "bad"))` would, without loading it.

    Marked spans are skipped, or they would ring into their neighbours.
    """

    def __init__(
        self, raw: mne.io.BaseRaw, band: Interval | None, max_gb: float | None, notes: Notes
    ) -> None:
        self._raw, self._band, self.info = raw, band, raw.info.copy()
        if band is None:
            return
        note_filter(band, sfreq := raw.info["sfreq"], notes)
        self._margin = len(mne.filter.create_filter(None, sfreq, *band, verbose="error"))
        self._length = max(STRETCH_VALUES // len(raw.ch_names), 2 * self._margin)
        held = min(self._length + 2 * self._margin, raw.n_times) * len(raw.ch_names)
        require_memory(8 * FILTER_COPIES * held, max_gb, "the filter", "raise the low end of band=")
        self._parts = trials.between_marks(raw)
        self._rows = mne.pick_types(raw.info, meg=True, eeg=True, ref_meg=True, exclude=[])
        self._last: tuple[int, Data] | None = None
        # MNE notes the band in the info of what it filters.
        silence = mne.io.RawArray(np.zeros((len(raw.ch_names), 2)), self.info, verbose="error")
        self.info = silence.filter(*band, verbose="error").info

    def read(self, start: int, stop: int) -> Data:
        if self._band is None:
            return self._unfiltered(start, stop)
        ends = [start, *range((start // self._length + 1) * self._length, stop, self._length), stop]
        parts = []
        for first, last in itertools.pairwise(ends):
            number, offset = divmod(first, self._length)
            parts.append(self._block(number)[:, offset : offset + last - first])
        return np.hstack(parts)

    def epoch(self, epochs: mne.BaseEpochs, position: int) -> Data:
        """One of those that were cut from the unfiltered recording."""
        start = epochs.events[position, 0] - self._raw.first_samp
        start += round(epochs.tmin * self.info["sfreq"])
        return self.read(start, start + len(epochs.times))

    def _unfiltered(self, start: int, stop: int) -> Data:
        return real(self._raw.get_data(start=start, stop=stop, verbose="error"))

    def _block(self, number: int) -> Data:
        """The last one is kept, since epochs and stretches come in order."""
        if self._last is None or self._last[0] != number:
            self._last = None
            self._last = number, self._filtered(number * self._length)
        return self._last[1]

    def _filtered(self, start: int) -> Data:
        assert self._band is not None
        first = max(start - self._margin, 0)
        data = self._unfiltered(first, min(start + self._length + self._margin, self._raw.n_times))
        apply = functools.partial(mne.filter.filter_data, picks=self._rows, verbose="error")
        for begin, end in np.clip(self._parts - first, 0, data.shape[1]):
            if begin < end:
                data[:, begin:end] = apply(data[:, begin:end], self.info["sfreq"], *self._band)
        return data[:, start - first :][:, : self._length]
