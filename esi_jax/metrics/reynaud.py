"""The metrics of Reynaud et al. 2024 (§2.2.4), and the topography CNN's peak error.

`le`, `peak_auc` and `nmse` are taken at each true centre's peak time and averaged over patches.
Where an estimate has several equal maxima, an error is the mean over them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from esi_jax.metrics.common import (
    Case,
    Scalar,
    each_of,
    energy,
    roc_area,
    tied_at_top,
    to_peak,
    true_positions,
)

TIE = 1e-4  # true amplitudes this close, as those of a flat patch are, count as equal


def _peak_times(case: Case) -> Int[Array, "patches"]:
    return jnp.abs(case.sample.sources[case.sample.centres]).argmax(1)


def _shares(case: Case) -> Bool[Array, "patches sources"]:
    """The whole brain, shared out: each source goes to the true centre nearest to it."""
    distances = jnp.linalg.norm(case.sample.centres_mm[:, None] - case.head.positions, axis=-1)
    distances = jnp.where(case.sample.active[:, None], distances, jnp.inf)
    own = distances == distances.min(0)
    return own.at[jnp.arange(len(own)), case.sample.centres].set(case.sample.active)


def _maxima(
    sizes: Float[Array, "*patches sources"], shares: Bool[Array, "patches sources"]
) -> Bool[Array, "patches sources"]:
    sizes = jnp.where(shares, sizes, 0)
    return shares & (sizes >= (1 - TIE) * sizes.max(1, keepdims=True))


def peak_error(case: Case) -> Scalar:
    """The distance in mm from the most energetic source to the nearest maximum of a true patch.

    That is the centre of a tapered patch, and any source of a flat one.
    """
    maxima = _maxima(energy(case.sample.sources), _shares(case)).any(0)
    return _distance_to(maxima, tied_at_top(energy(case.estimate)), case)


def _distance_to(
    maxima: Bool[Array, "sources"], weights: Float[Array, "sources"], case: Case
) -> Scalar:
    """Return the weighted mean distance from the sources to the nearest of the true maxima."""
    true = true_positions(case)

    def nearer(source: Array, gaps: Array) -> Array:
        return jnp.minimum(gaps, jnp.linalg.norm(case.head.positions - true[source], axis=1))

    gaps = each_of(maxima, nearer, jnp.full(len(maxima), jnp.inf))
    return jnp.where(weights > 0, weights * gaps, 0).sum()


def le(case: Case) -> Scalar:
    """The distance in mm from a true patch's maximum to the estimate's (eq. 7).

    The whole brain is searched, or with several patches each one's share of it. Every source of
    a flat patch is a maximum, and the nearest counts.
    """
    own, times = _shares(case), _peak_times(case)
    maxima = _maxima(jnp.abs(case.sample.sources[:, times]).T, own)
    maps = jnp.where(own, jnp.abs(case.estimate[:, times]).T, -1)
    errors = jax.vmap(_distance_to, (0, 0, None))(
        maxima, tied_at_top(maps), case._replace(output=None, sfreq=0)
    )
    # A share with no activity at all has no maximum: it scores its farthest point.
    reach = jnp.linalg.norm(case.sample.centres_mm[:, None] - case.head.positions, axis=-1)
    errors = jnp.where(maps.max(1) > 0, errors, jnp.where(own, reach, 0).max(1))
    return jnp.where(case.sample.active, errors, 0).sum() / case.sample.active.sum()


def peak_auc(case: Case) -> Scalar:
    """The ROC area of |Ŝ| over all sources; active is above 1% of the true map's maximum."""

    def area(time: Int[Array, ""]) -> Scalar:
        active = jnp.abs(to_peak(case.sample.sources[:, time])) > 0.01
        return roc_area(jnp.abs(case.estimate[:, time]), active, ~active)

    return jax.vmap(area)(_peak_times(case)).mean(where=case.sample.active)


def nmse(case: Case) -> Scalar:
    """The mean over sources of the squared error, each matrix scaled to a peak of 1 (eq. 8)."""
    errors = (to_peak(case.sample.sources) - to_peak(case.estimate))[:, _peak_times(case)]
    return (errors**2).mean(0).mean(where=case.sample.active)


def psnr(case: Case) -> Scalar:
    """−10 log₁₀ of that error over all times, in dB (eq. 9), and 120 dB at most."""
    error = ((to_peak(case.sample.sources) - to_peak(case.estimate)) ** 2).mean()
    return -10 * jnp.log10(jnp.maximum(error, 1e-12))


def time_error(case: Case) -> Scalar:
    """The gap in ms between the peaks of the true and the estimated Σᵢ|Sᵢ(t)|."""
    true, found = (jnp.abs(s).sum(0) for s in (case.sample.sources, case.estimate))
    times = jnp.arange(len(true))
    gaps = jnp.where(tied_at_top(true) > 0, jnp.abs(times[:, None] - times), len(times)).min(1)
    return tied_at_top(found) @ gaps * 1000 / case.sfreq


def reprojection_error(case: Case) -> Scalar:
    """The mean squared error between the measured X and LŜ, each scaled to a peak of 1."""
    return ((to_peak(case.sample.sensors) - to_peak(case.head.project(case.estimate))) ** 2).mean()
