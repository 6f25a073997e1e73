"""The metrics of Deep-MEG (Franceschini et al. 2025, §4.2 and §4.4)."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from esi_jax.metrics.common import Case, Scalar, energy, to_unit_norm


def _active(sources: Float[Array, "sources times"]) -> Bool[Array, "sources"]:
    return energy(sources) > 0.5


def _to_centres(case: Case) -> Float[Array, "slots sources"]:
    """Distances from each true centre to the sources above half the peak energy."""
    distances = jnp.linalg.norm(case.sample.centres_mm[:, None] - case.head.positions, axis=-1)
    return jnp.where(_active(case.estimate), distances, jnp.inf)


def active_dle(case: Case) -> Scalar:
    """The mean distance in mm from a true centre to the nearest source above 50% energy (eq. 13).

    An extended source counts once, by its centre.
    """
    return _to_centres(case).min(1).mean(where=case.sample.active)


def active_volume(case: Case) -> Scalar:
    """The size of the sources above 50% energy: cm³ in a volume, cm² on a surface."""
    return (case.head.areas * _active(case.estimate)).sum()


def envelope_nrmse(case: Case) -> Scalar:
    """The distance between unit-energy Hilbert envelopes, from 0 to √2.

    Each true centre is compared with the source that `active_dle` pairs it with.
    """
    pairs = zip(case.sample.centres, _to_centres(case).argmin(1), strict=True)
    errors = [
        jnp.linalg.norm(_envelope(case.sample.sources[true]) - _envelope(case.estimate[found]))
        for true, found in pairs
    ]
    return jnp.stack(errors).mean(where=case.sample.active)


def iou(case: Case) -> Scalar:
    """The overlap of the true sources and those above 50% energy, over their union, by size."""
    true, found = energy(case.sample.sources) > 0, _active(case.estimate)
    return (case.head.areas * (true & found)).sum() / (case.head.areas * (true | found)).sum()


def _envelope(course: Float[Array, "times"]) -> Float[Array, "times"]:
    count = len(course)
    cycles = jnp.arange(count)
    one_sided = jnp.where((cycles == 0) | (2 * cycles == count), 1, 2 * (2 * cycles < count))
    return to_unit_norm(jnp.abs(jnp.fft.ifft(jnp.fft.fft(course) * one_sided)))
