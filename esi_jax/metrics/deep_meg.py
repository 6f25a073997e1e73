"""The metrics of Deep-MEG (Franceschini et al. 2025, §4.2 and §4.4).

A source is active above half of the largest energy, in the truth as in the estimate.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from esi_jax.metrics.common import Case, Scalar, each_of, energy, to_unit_norm, true_positions


def _active(sources: Float[Array, "sources times"]) -> Bool[Array, "sources"]:
    return energy(sources) > 0.5


def _mean_over_pairs(case: Case, error: Callable[[Array, Array, Scalar], Scalar]) -> Scalar:
    """Of `error(true, found, mm apart)`, pairing each active source with the nearest found."""
    true, found, places = _active(case.sample.sources), _active(case.estimate), true_positions(case)

    def add(source: Array, total: Scalar) -> Scalar:
        gaps = jnp.linalg.norm(case.head.positions - places[source], axis=1)
        nearest = jnp.where(found, gaps, jnp.inf).argmin()
        return total + error(source, nearest, gaps[nearest])

    return each_of(true, add, jnp.zeros(())) / true.sum()


def active_dle(case: Case) -> Scalar:
    """The mean distance in mm from a truly active source to the nearest one found (eq. 13).

    A true source with under half of the strongest one's energy need not be found.
    """
    return _mean_over_pairs(case, lambda true, found, gap: gap)


def active_volume(case: Case) -> Scalar:
    """The size of the sources above 50% energy: cm³ in a volume, cm² on a surface."""
    return (case.head.areas * _active(case.estimate)).sum()


def envelope_nrmse(case: Case) -> Scalar:
    """The distance between unit-energy Hilbert envelopes, from 0 to √2.

    Each truly active source is compared with the one that `active_dle` pairs it with.
    """

    def error(true: Array, found: Array, _: Scalar) -> Scalar:
        courses = case.sample.sources[true], case.estimate[found]
        return jnp.linalg.norm(_envelope(courses[0]) - _envelope(courses[1]))

    return _mean_over_pairs(case, error)


def iou(case: Case) -> Scalar:
    """The overlap of the true and the estimated active sources, over their union, by size."""
    true, found = _active(case.sample.sources), _active(case.estimate)
    return (case.head.areas * (true & found)).sum() / (case.head.areas * (true | found)).sum()


def _envelope(course: Float[Array, "times"]) -> Float[Array, "times"]:
    count = len(course)
    cycles = jnp.arange(count)
    one_sided = jnp.where((cycles == 0) | (2 * cycles == count), 1, 2 * (2 * cycles < count))
    return to_unit_norm(jnp.abs(jnp.fft.ifft(jnp.fft.fft(course) * one_sided)))
