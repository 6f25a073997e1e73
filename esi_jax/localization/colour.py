"""The noise's colour in time.

A posterior over patches weighs a source against noise that is white in time. Brain activity and
low-pass filters gather the noise in a few slow waves, each of which would pass for a source.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft

Data = Float[np.ndarray, "rows times"]
FEWEST_SAMPLES, MOST_SAMPLES = 20, 20_000
MOST_PATTERNS = 20


def strong_patterns(fields: Float[np.ndarray, "rank columns"]) -> Float[np.ndarray, "few rank"]:
    """The directions in which sources show most, and so in which the noise's colour matters."""
    count = min(MOST_PATTERNS, len(fields) // 3 + 1)
    return np.linalg.eigh(fields @ fields.T)[1][:, -count:].T


def autocorrelation(baseline: Data) -> Float[np.ndarray, "lags"] | None:
    """Pooled over the rows; `None` if the baseline is too short or silent."""
    n_times = baseline.shape[1]
    if n_times < FEWEST_SAMPLES or not np.ptp(baseline, axis=1).any():
        return None
    spectrum = np.abs(fft.rfft(baseline - baseline.mean(1, keepdims=True), 2 * n_times)) ** 2
    products = fft.irfft(spectrum.sum(0))[:n_times]
    return products / products[0]


def excess(correlation: Float[np.ndarray, "lags"], n_times: int) -> Float[np.ndarray, "times"]:
    """The noise's amplitude in each cosine of a window, where it is above white noise's."""
    lags = np.pad(correlation, (0, n_times))[:n_times]
    # The diagonal of the Toeplitz covariance between cosines, summed in closed form along each lag.
    lags[1:] *= 2
    variances = fft.rfft(lags * np.arange(n_times, 0, -1), 2 * n_times)[:n_times].real
    sines = np.sin(np.pi * np.arange(1, n_times) / n_times)
    variances[1:] += fft.rfft(lags, 2 * n_times)[1:n_times].imag / sines
    variances /= n_times
    # The baseline has lost its mean, and the error of that mean lies under the whole window.
    variances[0] = variances[:3].max() * (1 + 2 * n_times / len(correlation))
    return np.sqrt(np.maximum(variances, 1))


def weighted(data: Data, weights: Float[np.ndarray, "times"]) -> Data:
    """With each of its cosines multiplied by a weight."""
    return fft.idct(fft.dct(data, norm="ortho") * weights.astype(data.dtype), norm="ortho")
