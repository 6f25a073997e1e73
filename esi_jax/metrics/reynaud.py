"""The metrics of Reynaud et al. 2024 (§2.2.4), and the topography CNN's peak error.

`le`, `peak_auc` and `nmse` are taken at each true centre's peak time and averaged over patches.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from esi_jax.metrics.common import Case, Scalar, energy, roc_area, to_peak


def _peak_times(case: Case) -> Int[Array, "slots"]:
    return jnp.abs(case.sample.sources[case.sample.centres]).argmax(1)


def _to_centres(case: Case) -> Float[Array, "slots sources"]:
    distances = jnp.linalg.norm(case.sample.centres_mm[:, None] - case.head.positions, axis=-1)
    return jnp.where(case.sample.active[:, None], distances, jnp.inf)


def peak_error(case: Case) -> Scalar:
    """The distance in mm from the most energetic source to the nearest true centre."""
    return _to_centres(case)[:, energy(case.estimate).argmax()].min()


def le(case: Case) -> Scalar:
    """The distance in mm from a true centre to the estimate's maximum (eq. 7).

    The whole brain is searched. With several patches it is shared out, each source going to the
    centre nearest to it.
    """
    distances = _to_centres(case)
    own = distances == distances.min(0)
    maps = jnp.where(own, jnp.abs(case.estimate[:, _peak_times(case)]).T, -1)
    errors = jnp.take_along_axis(distances, maps.argmax(1, keepdims=True), 1)[:, 0]
    # A share with no activity at all has no maximum: it scores its farthest point.
    errors = jnp.where(maps.max(1) > 0, errors, jnp.where(own, distances, 0).max(1))
    return errors.mean(where=case.sample.active)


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
    true, found = (jnp.abs(s).sum(0).argmax() for s in (case.sample.sources, case.estimate))
    return jnp.abs(true - found) * 1000 / case.sfreq


def reprojection_error(case: Case) -> Scalar:
    """The mean squared error between the measured X and LŜ, each scaled to a peak of 1."""
    return ((to_peak(case.sample.sensors) - to_peak(case.head.project(case.estimate))) ** 2).mean()
