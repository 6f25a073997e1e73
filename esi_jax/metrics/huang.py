"""The metrics of Huang et al., as defined in the supplement of DST-DAE."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from esi_jax.metrics.common import (
    Case,
    Scalar,
    each_of,
    energy,
    otsu_threshold,
    roc_area,
    to_unit_norm,
)

NEAR_FIELD_MM = 20.0


def auc(case: Case) -> Scalar:
    """The mean of the ROC areas of source energy against the near field and the far field.

    The paper draws as many inactive sources as there are active ones, 50 times; this is the
    exact mean of those draws. It gives no boundary: near is within 20 mm of an active source.
    """
    active, scores = energy(case.sample.sources) > 0, energy(case.estimate)
    near = _nearest_active(case)[1] <= NEAR_FIELD_MM
    fields = jnp.stack([~active & near, ~near])
    areas = jax.vmap(roc_area, (None, None, 0))(scores, active, fields)
    return (areas * fields.any(1)).sum() / jnp.maximum(fields.any(1).sum(), 1)


def rmse(case: Case) -> Scalar:
    """‖Ŝ/‖Ŝ‖ − S/‖S‖‖²: 0 is exact, 2 unrelated, 4 the opposite sign."""
    return ((to_unit_norm(case.estimate) - to_unit_norm(case.sample.sources)) ** 2).sum()


def sd(case: Case) -> Scalar:
    """Spatial dispersion in mm: the energy-weighted RMS distance to the nearest active source."""
    weights = energy(case.estimate)
    return jnp.sqrt((_nearest_active(case)[1] ** 2 * weights).sum() / weights.sum())


def dle(case: Case) -> Scalar:
    """The mean distance in mm from an active source to the strongest estimate closest to it.

    An active source with no estimated energy around it is undetected and, as in the paper, left
    out. A speck of any energy counts as much as the peak; `otsu_dle` ignores those. Equally strong
    estimates count by their mean distance.
    """
    owners, distances = _nearest_active(case)
    weights, count = energy(case.estimate), len(owners)
    strongest = (weights == jax.ops.segment_max(weights, owners, count)[owners]) & (weights > 0)
    ties = jax.ops.segment_sum(1.0 * strongest, owners, count)
    found = jax.ops.segment_sum(strongest * distances, owners, count) / jnp.maximum(ties, 1)
    return found.sum() / (ties > 0).sum()


def otsu_dle(case: Case) -> Scalar:
    """`dle` of the map as the paper draws it: with its amplitudes cut at Otsu's threshold."""
    sizes = jnp.sqrt(energy(case.estimate))
    kept = sizes >= otsu_threshold(sizes)
    return dle(case._replace(estimate=case.estimate * kept[:, None]))


def r2(case: Case) -> Scalar:
    """1 − Σ(S − Ŝ)² / Σ(S − S̄)², with S̄ each source's mean over time.

    Sums are pooled over sources, since the printed form divides by zero on silent ones. If
    nothing varies in time, S̄ is the mean over sources. This metric depends on the amplitude.
    """
    truth = case.sample.sources
    mean = jnp.where(jnp.ptp(truth, axis=1).any(), truth.mean(1, keepdims=True), truth.mean())
    return 1 - ((truth - case.estimate) ** 2).sum() / ((truth - mean) ** 2).sum()


def sensor_rmse(case: Case) -> Scalar:
    """`rmse` between the noiseless sensors and LŜ: how well a method denoises (Table I)."""
    explained = case.head.project(case.estimate)
    return ((to_unit_norm(explained) - to_unit_norm(case.sample.clean)) ** 2).sum()


def _nearest_active(case: Case) -> tuple[Int[Array, "sources"], Float[Array, "sources"]]:
    """For each source the nearest truly active one, and how far it is."""
    positions = case.head.positions
    active = energy(case.sample.sources) > 0

    def visit(source: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        squared = ((positions - positions[source]) ** 2).sum(1)
        return jnp.where(squared < best[1], source, best[0]), jnp.minimum(squared, best[1])

    start = (jnp.zeros(len(active), int), jnp.full(len(active), jnp.inf))
    owners, squared = each_of(active, visit, start)
    return owners, jnp.sqrt(squared)
