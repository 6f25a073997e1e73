"""An inverse on single trials, a batch at a time."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from esi_jax.localization.estimate import values_of
from esi_jax.localization.inverse import SEVERAL, Inverse
from esi_jax.methods.filtering import Filtering
from esi_jax.methods.signs import along_normals, amplitudes, main_directions
from esi_jax.recordings.single_trials import Trials
from esi_jax.solvers.common import CURRENT
from esi_jax.support.errors import require

BATCH_VALUES = 2_000_000  # of the sensors' or of the sources', whichever are more
# From the whitened channels to the estimate's own unit.
Kernel = Float[np.ndarray, "sources orientations rank"]
Values = Float[np.ndarray, "sources times"]


def batch_size(inverse: Inverse, trials: Trials) -> int:
    rows = max(len(trials.epochs.ch_names), inverse.model.gain[0].size)
    return max(BATCH_VALUES // (rows * len(trials.epochs.times)), 1)


def estimates(inverse: Inverse, trials: Trials, filter_of_average: bool) -> Iterator[Values]:
    """The checks, and the filter, come before the first trial is asked for."""
    kernel: Kernel | None = None
    if inverse.method.is_linear:
        kernel = in_units(inverse, inverse.response, inverse.noise.gain(1))
    elif filter_of_average:
        kernel = _kernel_of_average(inverse, trials)
    return _each_alone(inverse, trials) if kernel is None else _filtered(inverse, trials, kernel)


def in_units(inverse: Inverse, columns: np.ndarray, gain: float) -> np.ndarray:
    """From a method's answer at the first recording's noise. Only a statistic grows with `gain`."""
    *_, weights, unit = inverse.scales
    return columns[: weights.size].reshape(*weights.shape, -1) * (
        weights[..., None] if unit == CURRENT else gain
    )


def _kernel_of_average(inverse: Inverse, trials: Trials) -> Kernel:
    """A network's or a spatial filter's own weights, or K = Ŝ Yᵀ (Y Yᵀ + T I)⁻¹ with Y = LŜ.

    That is the Wiener filter for sources with the covariance of the average's estimate. Trials
    vary in what those sources do, and the mean of their estimates is close to the average's.
    """
    batches = trials.batches(inverse.model.channel_names, batch_size(inverse, trials))
    count = len(trials.chosen)
    mean = np.divide(sum(batch.sum(0) for batch in batches), count)
    average, gain = trials.sample.signals._replace(data=mean, nave=count), inverse.noise.gain(count)
    if isinstance(inverse.solver, Filtering):
        return inverse.filter_of(average, SEVERAL)
    if design := inverse.method.spatial_filters:
        whitened = jnp.asarray(inverse.noise.window(average)[:, :])
        filters = design(inverse.noise.seen.to_device(), **inverse.method.options)(whitened)
        return in_units(inverse, np.asarray(filters), inverse.noise.gain(1))
    sources = inverse.columns(average, SEVERAL)
    fitted = gain * inverse.scales.fields @ sources
    covariance = fitted @ fitted.T + fitted.shape[1] * np.eye(len(fitted))
    kernel = sources @ np.linalg.solve(covariance, fitted).T
    kernel = in_units(inverse, gain * kernel, 1)
    if inverse.sources.is_signed and kernel.shape[1] > 1:  # one direction for all trials
        choose = main_directions if inverse.sources.signs == "main" else along_normals
        directions = choose(in_units(inverse, sources, 1))
        return np.einsum("so,soc->sc", directions, kernel)[:, None]
    return kernel


def _filtered(inverse: Inverse, trials: Trials, kernel: Kernel) -> Iterator[Values]:
    kernel, window = kernel.astype(np.float32), trials.sample.signals.window
    for batch in trials.batches(inverse.model.channel_names, batch_size(inverse, trials)):
        for trial in inverse.noise.whitener @ batch[..., window]:
            yield values_of(kernel, trial, trials.sample.signals.max_gb)


def _each_alone(inverse: Inverse, trials: Trials) -> Iterator[Values]:
    (*_, weights, unit), count = inverse.scales, len(trials.chosen)
    weights = weights if unit == CURRENT else np.full(weights.shape, inverse.noise.gain(1))
    for batch in trials.batches(inverse.model.channel_names, batch_size(inverse, trials)):
        for data in batch:
            signals = trials.sample.signals._replace(data=data, nave=1)
            if isinstance(inverse.solver, Filtering):
                whitened = inverse.noise.whitener @ data[:, signals.window]
                yield values_of(inverse.filter_of(signals, count), whitened, signals.max_gb)
                continue
            columns = inverse.columns(signals, count)
            require(np.isfinite(columns).all(), "the method gave no finite estimate for a trial")
            yield amplitudes(columns[: weights.size], weights, inverse.sources.signs).astype(
                np.float32
            )
