"""An inverse on single trials, a batch at a time."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from esi_jax.localization.estimate import values_of
from esi_jax.localization.inverse import SEVERAL, Inverse
from esi_jax.methods.filtering import Filtering
from esi_jax.methods.signs import along_normals, amplitudes, main_directions
from esi_jax.recordings.signals import Signals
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
    """Return each trial's estimate. The checks and the filter come before the first is used."""
    if inverse.method.is_linear:
        return _filtered(inverse, trials, kernel_for(inverse, inverse.first, 1))
    if not filter_of_average:
        return _each_alone(inverse, trials)
    batches = trials.batches(inverse.model.channel_names, batch_size(inverse, trials))
    count = len(trials.chosen)
    mean = np.divide(sum(batch.sum(0) for batch in batches), count)
    average = trials.sample.signals._replace(data=mean, nave=count)
    return _filtered(inverse, trials, kernel_for(inverse, average, 1))


def in_units(inverse: Inverse, columns: np.ndarray, gain: float) -> np.ndarray:
    """Return a method's answer in its own unit. Only a statistic grows with `gain`."""
    *_, weights, unit = inverse.scales
    return columns[: weights.size].reshape(*weights.shape, -1) * (
        weights[..., None] if unit == CURRENT else gain
    )


def kernel_for(inverse: Inverse, average: Signals, nave: float) -> Kernel:
    """Return the filter that the method makes for this average, to apply to one of `nave` trials.

    A method with no weights of its own gets K = Ŝ Yᵀ (Y Yᵀ + T I)⁻¹ with Y = LŜ, the Wiener filter
    for sources with the covariance of its estimate.
    """
    gain, own_gain = inverse.noise.gain(average.nave), inverse.noise.gain(nave)
    if isinstance(inverse.solver, Filtering):
        return inverse.filter_of(average, SEVERAL)
    if inverse.method.is_linear:
        return in_units(inverse, inverse.response, own_gain)
    if design := inverse.method.spatial_filters:
        whitened = inverse.noise.window(average)[:, :]
        weights = design(inverse.noise.seen.to_device(), **inverse.method.options)
        filters = np.asarray(weights(jnp.asarray(whitened)))
        kernel, sources = in_units(inverse, filters, own_gain), filters @ whitened
    else:
        sources = inverse.columns(average, SEVERAL)
        fitted = gain * inverse.scales.fields @ sources
        covariance = fitted @ fitted.T + fitted.shape[1] * np.eye(len(fitted))
        kernel = in_units(inverse, gain * sources @ np.linalg.solve(covariance, fitted).T, 1)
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
