"""Step 2 of localising: the noise, and how data are scaled for a method that expects it white."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.localization import colour
from esi_jax.localization.head_error import HeadError
from esi_jax.recordings.prepare import Prepared
from esi_jax.recordings.signals import Signals

Whitened = Float[np.ndarray, "rank times"]
# Of a whitened sample, over all channels: 20 dB in the 64 components that the methods use.
MOST_POWER = 6400.0


class NoiseModel(NamedTuple):
    """The noise of the recording that an inverse was built from.

    Attributes:
        whitener: Gives it unit variance.
        nave: The trials in that recording's average.
        seen: The head and the whitener of the method, which a trained run brings along.
        level: Brings data behind that whitener to the size that they have behind their own.
        most_power: The whitened power beyond which an inexact head cannot use the data.
        patterns: Those in which the noise's colour in time is measured, if it is.
    """

    whitener: Float[np.ndarray, "rank channels"]
    nave: int
    seen: WhitenedHead
    level: float
    most_power: float
    patterns: Float[np.ndarray, "few rank"] | None

    def gain(self, nave: int) -> float:
        """Keeps the whitened noise at 1: an average's falls with the root of its trials."""
        return float(np.sqrt(nave / self.nave))

    def window(self, signals: Signals) -> Whitened:
        return self.gain(signals.nave) * self.whitener @ signals.data[:, signals.window]

    def damping(self, whitened: Whitened) -> float:
        """The factor on whitened data on their way into the method."""
        power = float((whitened**2).sum(0).mean())
        return self.level * (1.0 if power <= self.most_power else (self.most_power / power) ** 0.5)

    def autocorrelation(self, baseline: Whitened) -> Float[np.ndarray, "lags"] | None:
        return None if self.patterns is None else colour.autocorrelation(self.patterns @ baseline)


def noise_model(
    prepared: Prepared, model: HeadModel, error: HeadError, trained: WhitenedHead | None
) -> NoiseModel:
    """`model` is the prepared head, with the method's orientations."""
    signals, whitener = prepared.signals, prepared.head.whitener
    seen = trained or WhitenedHead(model, whitener)
    # A run reads the SNR from the data's size, but its whitener was made for another noise.
    window = signals.data[:, signals.window]
    own_power, seen_power = (((w @ window) ** 2).mean() for w in (whitener, seen.whitener))
    level = float(np.sqrt(own_power / seen_power)) if seen_power > 0 else 1.0
    if not error.is_inexact:
        return NoiseModel(whitener, signals.nave, seen, level, np.inf, None)
    patterns = colour.strong_patterns(whitener @ model.gain.reshape(len(model.gain), -1))
    return NoiseModel(whitener, signals.nave, seen, level, MOST_POWER, patterns)
