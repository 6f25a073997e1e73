"""The power of the sources in frequency bands, from the sensors' covariance in each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft

from esi_jax.localization.inverse import Inverse
from esi_jax.localization.trials import BATCH_VALUES, in_units
from esi_jax.recordings.single_trials import Trials
from esi_jax.support.errors import require

Bands = Mapping[str, Sequence[float]]
SHORTEST_STRETCH_S = 2.0


def require_bands(bands: Any) -> None:
    example = "bands must be a dict such as {'alpha': (8, 12)}, in Hz"
    require(isinstance(bands, Mapping) and bands, f"{example}; got {bands!r}")
    for name, band in bands.items():
        ends = np.ravel(band)
        is_pair = ends.shape == (2,) and ends.dtype.kind in "iuf" and 0 < ends[0] < ends[1]
        require(is_pair, f"{example}, each from a low above 0 to a high; {name!r} is {band!r}")


def stretch_seconds(bands: Bands) -> float:
    """Long enough for two cycles of the slowest wave, and two frequencies in the narrowest band."""
    return max(SHORTEST_STRETCH_S, *(2 / min(low, high - low) for low, high in bands.values()))


def band_power(
    inverse: Inverse, trials: Trials, bands: Bands
) -> dict[str, Float[np.ndarray, "sources"]]:
    """Each source's mean square in each band, summed over its orientations.

    The method gets a square root of the band's covariance in place of the data. That is exact for
    a linear one. The others use data mostly through their covariance.
    """
    require(
        inverse.method.clock is None,
        f"{inverse.method.name} was trained on time courses, and cannot take a band's covariance; "
        "use leadnet or a solver",
    )
    nyquist, powers = trials.epochs.info["sfreq"] / 2, {}
    for name, covariance in _covariances(inverse, trials, bands).items():
        root = _root(covariance, in_turn=inverse.method.filtering is not None)
        # A method expects noise of variance 1, of which a band holds only its share.
        gain = inverse.noise.gain(1) * np.sqrt(nyquist / np.ptp(bands[name]))
        columns = inverse.solve_whitened(gain * root) / gain
        sources = in_units(inverse, columns, inverse.noise.gain(1))
        powers[name] = (sources**2).sum(1).mean(1)
    return powers


def _root(covariance: Float[np.ndarray, "rank rank"], in_turn: bool) -> Float[np.ndarray, "rank t"]:
    """Return data with this covariance."""
    values, vectors = np.linalg.eigh(covariance)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(0), np.arange(len(values))])
    patterns = vectors * np.sqrt(np.maximum(values, 0) * len(values))
    if in_turn:  # one cycle each: they are then equally fast, and their order and signs are lost
        return np.kron(patterns, np.sqrt(2) * np.array([0, 1, -1, 0]))
    return fft.idct(patterns[:, ::-1], norm="ortho")  # the strongest are slowest, as in a response


def _covariances(
    inverse: Inverse, trials: Trials, bands: Bands
) -> dict[str, Float[np.ndarray, "rank rank"]]:
    """Of the whitened sensors, by Welch's method with a Hann window."""
    window, sfreq = trials.sample.signals.window, trials.epochs.info["sfreq"]
    length = int(window.sum())
    frequencies, step, shares = fft.rfftfreq(length, 1 / sfreq), sfreq / length, {}
    for name, (low, high) in bands.items():
        require(high <= sfreq / 2, f"band {name!r} must end by {sfreq / 2:g} Hz, half of the rate")
        require(
            low >= step,
            f"{length / sfreq:.3g} s of data hold no whole cycle of {low:g} Hz, where band "
            f"{name!r} begins; give longer trials or a wider window=",
        )
        inside = np.minimum(frequencies + step / 2, high) - np.maximum(frequencies - step / 2, low)
        shares[name] = np.maximum(inside, 0) / step
    taper = np.hanning(length + 1)[:-1]
    taper *= np.sqrt(2 / (length * (taper**2).sum() * len(trials.chosen)))
    sums = {name: np.zeros((len(inverse.noise.whitener),) * 2) for name in bands}
    size = max(BATCH_VALUES // (len(trials.epochs.ch_names) * len(trials.epochs.times)), 1)
    for batch in trials.batches(inverse.model.channel_names, size):
        data = batch[..., window]
        spectra = fft.rfft((data - data.mean(2, keepdims=True)) * taper)
        for name, share in shares.items():
            part = inverse.noise.whitener @ (spectra[..., share > 0] * np.sqrt(share[share > 0]))
            sums[name] += np.tensordot(part, part.conj(), ([0, 2], [0, 2])).real
    return sums
