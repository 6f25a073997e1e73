"""Step 2 of localising: the noise, and how data are scaled for a method that expects it white."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.head.interpolation import onto_head
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.names import rows_of
from esi_jax.localization import colour
from esi_jax.methods.head_error import HeadError
from esi_jax.recordings.prepare import Prepared
from esi_jax.recordings.signals import Signals

Whitened = Float[np.ndarray, "rank times"]
# Of a whitened sample, over all channels: 20 dB in the 64 components that the methods use.
MOST_POWER = 6400.0
MOST_NOISE = 4.0  # times the variance that a trained network expects in any one direction


class NoiseModel(NamedTuple):
    """The noise of the recording that an inverse was built from.

    Attributes:
        whitener: Gives it unit variance.
        nave: The trials in that recording's average.
        seen: The head and the whitener of the method, which a trained run brings along.
        to_method: From the recording's channels to those behind that whitener.
        level: Brings data there to the size that they have behind their own.
        most_power: The whitened power beyond which an inexact head cannot use the data.
        patterns: Those in which the noise's colour in time is measured, if it is.
    """

    whitener: Float[np.ndarray, "rank channels"]
    nave: int
    seen: WhitenedHead
    to_method: Float[np.ndarray, "rows channels"]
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
    window, to_method = signals.data[:, signals.window], whitener
    if trained:
        to_method = _onto_trained(trained, model, whitener, window)
    # A run reads the SNR from the data's size, but its whitener was made for another noise.
    own_power, seen_power = (((w @ window) ** 2).mean() for w in (whitener, to_method))
    level = float(np.sqrt(own_power / seen_power)) if seen_power > 0 else 1.0
    if not error.is_inexact:
        return NoiseModel(whitener, signals.nave, seen, to_method, level, np.inf, None)
    patterns = colour.strong_patterns(whitener @ model.gain.reshape(len(model.gain), -1))
    return NoiseModel(whitener, signals.nave, seen, to_method, level, MOST_POWER, patterns)


def _onto_trained(
    trained: WhitenedHead, model: HeadModel, whitener: np.ndarray, window: np.ndarray
) -> Float[np.ndarray, "rows channels"]:
    """Missing channels, and directions in which this recording is very noisy, are estimated."""
    rows = rows_of(model.channel_names, trained.model.channel_names)
    noise_share = float(np.clip(1 / max(np.mean((whitener @ window) ** 2), 1e-9), 0.1, 0.5))
    plain = onto_head(trained, rows, model.typical_whitener(), noise_share)
    size = float(np.sqrt(np.mean((plain @ window) ** 2)))
    return onto_head(trained, rows, whitener, noise_share, size, 1 / MOST_NOISE) if size else plain
