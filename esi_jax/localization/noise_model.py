"""Step 2 of localising: the noise, and how data are scaled for a method that expects it white."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.head.interpolation import onto_head
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.names import rows_of
from esi_jax.localization import colour
from esi_jax.methods.head_error import HeadError
from esi_jax.methods.record import Method
from esi_jax.recordings.noise.estimation import Scatter
from esi_jax.recordings.prepare import Prepared
from esi_jax.recordings.signals import Signals
from esi_jax.support import streaming
from esi_jax.support.streaming import Product

MOST_NOISE = 4.0  # times the variance that a trained network expects in any one direction


class NoiseModel(NamedTuple):
    """The noise of the recording that an inverse was built from.

    Attributes:
        whitener: Gives it unit variance.
        nave: The trials in that recording's average.
        seen: The head and the whitener of the method, which a trained run brings along.
        to_method: From the recording's channels to those behind that whitener.
        level: Brings data there to the size that they have behind their own.
        rotation: From the whitened components back to the sensors, for a method that reads those.
        patterns: For a posterior over patches on an inexact head, those in which its colour in
            time is measured.
    """

    whitener: Float[np.ndarray, "rank channels"]
    nave: int
    seen: WhitenedHead
    to_method: Float[np.ndarray, "rows channels"]
    level: float
    rotation: Float[np.ndarray, "channels rank"] | None = None
    patterns: Float[np.ndarray, "few rank"] | None = None

    def gain(self, nave: float) -> float:
        """Return the factor that keeps the whitened noise of an average of `nave` trials at 1."""
        return float(np.sqrt(nave / self.nave))

    def window(self, signals: Signals) -> Product:
        return Product(self.gain(signals.nave) * self.whitener, signals.in_window)

    def autocorrelation(
        self, whitened: Product, signals: Signals
    ) -> Float[np.ndarray, "lags"] | None:
        """Return the baseline's, for a method that takes the noise to be white in time."""
        if self.patterns is None:
            return None
        baseline = np.flatnonzero(signals.baseline)[: colour.MOST_SAMPLES]
        return colour.autocorrelation(self.patterns @ streaming.taken(whitened, baseline))


def noise_model(
    prepared: Prepared, model: HeadModel, error: HeadError, method: Method
) -> NoiseModel:
    """`model` is the prepared head, with the method's orientations."""
    signals, whitener, trained = prepared.signals, prepared.head.whitener, method.trained_head
    if trained:
        window = Scatter(streaming.scatter(signals.in_window), int(signals.window.sum()))
        to_method = _onto_trained(trained, model, whitener, window)
        # A run reads the SNR from the data's size, but its whitener was made for another noise.
        own_power, seen_power = (window.behind(w).power for w in (whitener, to_method))
        level = float(np.sqrt(own_power / seen_power)) if seen_power > 0 else 1.0
        return NoiseModel(whitener, signals.nave, trained, to_method, level)
    rotation = prepared.rotation if method.reads_sensors else None
    to_method = whitener if rotation is None else rotation @ whitener
    noise = NoiseModel(
        whitener, signals.nave, WhitenedHead(model, to_method), to_method, 1.0, rotation
    )
    if not (error.is_inexact and method.gives_posterior):
        return noise
    patterns = colour.strong_patterns(whitener @ model.gain.reshape(len(model.gain), -1))
    return noise._replace(patterns=patterns)


def _onto_trained(
    trained: WhitenedHead, model: HeadModel, whitener: np.ndarray, window: Scatter
) -> Float[np.ndarray, "rows channels"]:
    """Missing channels, and directions in which this recording is very noisy, are estimated."""
    rows = rows_of(model.channel_names, trained.model.channel_names)
    noise_share = float(np.clip(1 / max(window.behind(whitener).power, 1e-9), 0.1, 0.5))
    plain = onto_head(trained, rows, model.typical_whitener(), noise_share)
    size = float(np.sqrt(max(window.behind(plain).power, 0)))
    return onto_head(trained, rows, whitener, noise_share, size, 1 / MOST_NOISE) if size else plain
