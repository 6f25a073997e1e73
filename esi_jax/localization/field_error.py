"""The noise of one window over space and time: the recording's own, and what the head gets wrong.

A wrong head turns a share of each field into noise, which has that field's time course. The share
is of the field at the sensors, so it enters before whitening. It is the only cap on the SNR.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.head.model import TYPICAL_NOISE, HeadModel
from esi_jax.localization import colour

Square = Float[np.ndarray, "rank rank"]
Data = Float[np.ndarray, "rank times"]
SMOOTH_SHARE = 0.5  # of the error's power is like the field of other sources; the rest is white
ENOUGH_SENSORS = 64
EEG_GAIN_ERROR = 0.3  # against MEG, which the skull's conductivity does not change


class WindowNoise(NamedTuple):
    """A filter in space and one in time, which together leave no noise above a variance of 1.

    Attributes:
        excess: The noise's colour, as from `colour.excess`.
    """

    space: Square
    excess: Float[np.ndarray, "times"]

    def whitened(self, data: Data) -> Data:
        return self.space @ colour.weighted(data, 1 / self.excess)


class FieldError(NamedTuple):
    """For each type of sensor, on data behind the recording's own whitener.

    Attributes:
        readers: From those data to the type's channels.
        shapes: The error's covariance, for a field that has a norm of 1 there.
        eeg: Keeps the EEG's part of a field, where there is MEG too.
        is_learnt: The method has learnt to tell what is left of the head's error from a source.
    """

    readers: list[Float[np.ndarray, "channels rank"]]
    shapes: list[Square]
    eeg: Square | None
    is_learnt: bool

    @classmethod
    def of(
        cls, model: HeadModel, whitener: np.ndarray, share: float, is_learnt: bool
    ) -> "FieldError":
        types = np.array(model.channel_types)
        typical = np.array([TYPICAL_NOISE[kind] for kind in types])
        forth = whitener * typical
        back = np.linalg.pinv(forth)
        fields = back @ whitener @ model.gain.reshape(len(types), -1)
        readers, shapes = [], []
        for rows in (types == kind for kind in dict.fromkeys(types)):
            smooth = fields[rows] @ fields[rows].T
            shape = SMOOTH_SHARE * smooth / max(np.trace(smooth), 1e-300)
            shape += (1 - SMOOTH_SHARE) * np.eye(rows.sum()) / rows.sum()
            readers.append(back[rows])
            # Under few sensors a slightly moved dipole takes up more of the error.
            shape *= min(rows.sum() / ENOUGH_SENSORS, 1) ** 0.5
            shapes.append(share**2 * forth[:, rows] @ shape @ forth[:, rows].T)
        is_eeg = types == "eeg"
        is_mixed = is_eeg.any() and not is_eeg.all()
        return cls(
            readers, shapes, forth[:, is_eeg] @ back[is_eeg] if is_mixed else None, is_learnt
        )

    def covariance(self, data: Data) -> Square:
        """Along the data's strongest time course, for `whitener_of`.

        Adding the recording's own noise hides weak sources with other time courses, which the
        head's error does not reach. So it is left out for a method that can do without that margin,
        unless there is a single instant, which has no other courses.
        """
        covariance = np.eye(len(data)) * (data.shape[1] == 1 or not self.is_learnt)
        scatter = data @ data.T
        for reader, shape in zip(self.readers, self.shapes, strict=True):
            strongest = np.linalg.eigvalsh(reader @ scatter @ reader.T)[-1]
            # What the recording's own noise would give is no signal.
            covariance += max(strongest - (reader**2).sum(), 0) * shape
        if self.eeg is not None:
            powers, patterns = np.linalg.eigh(scatter)
            field = EEG_GAIN_ERROR * self.eeg @ patterns[:, -1]
            covariance += powers[-1] * np.outer(field, field)
        return covariance

    def in_window(self, data: Data, correlation: Float[np.ndarray, "lags"] | None) -> WindowNoise:
        """`correlation` is that of the recording's own noise in time, if it is known."""
        n_times = data.shape[1]
        excess = np.ones(n_times) if correlation is None else colour.excess(correlation, n_times)
        return WindowNoise(whitener_of(self.covariance(colour.weighted(data, 1 / excess))), excess)


def whitener_of(error: Square) -> Square:
    """Each pattern's noise is the larger of the recording's own and the head's error."""
    variances, patterns = np.linalg.eigh(error)
    return patterns / np.sqrt(np.maximum(variances, 1)) @ patterns.T
