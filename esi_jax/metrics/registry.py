"""The metrics by name, each with the score of an estimate that says nothing."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esi_jax.metrics import deep_meg, detection, huang, reynaud
from esi_jax.metrics.common import Case, Scalar, diameter, one_row_each
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require, require_choice, some
from esi_jax.support.specs import resolve

MetricLike = str | Callable[[Case], Scalar]


class Metric(NamedTuple):
    """A function of the `Case`, and its value for an estimate that is silent or not finite."""

    compute: Callable[[Case], Any]
    worst: float | Callable[[Case], Scalar | float]
    unit: str = ""


def _across_head(case: Case) -> Scalar:
    return diameter(case.head)


METRICS = {
    "auc": Metric(huang.auc, 0.0),
    "rmse": Metric(huang.rmse, 4.0),
    "sd": Metric(huang.sd, _across_head, "mm"),
    "dle": Metric(huang.dle, _across_head, "mm"),
    # R² has no floor, so silence keeps the value it earns, which is at most 0.
    "r2": Metric(huang.r2, lambda case: huang.r2(case._replace(estimate=0 * case.sample.sources))),
    "sensor_rmse": Metric(huang.sensor_rmse, 4.0),
    "active_dle": Metric(deep_meg.active_dle, _across_head, "mm"),
    "active_volume": Metric(deep_meg.active_volume, lambda c: c.head.areas.sum(), "cm² or cm³"),
    "envelope_nrmse": Metric(deep_meg.envelope_nrmse, math.sqrt(2)),
    "iou": Metric(deep_meg.iou, 0.0),
    "peak_error": Metric(reynaud.peak_error, _across_head, "mm"),
    "le": Metric(reynaud.le, _across_head, "mm"),
    "peak_auc": Metric(reynaud.peak_auc, 0.0),
    "nmse": Metric(reynaud.nmse, 4.0),
    "psnr": Metric(reynaud.psnr, -10 * math.log10(4), "dB"),
    "time_error": Metric(
        reynaud.time_error, lambda case: (case.estimate.shape[1] - 1) * 1000 / case.sfreq, "ms"
    ),
    "reprojection_error": Metric(reynaud.reprojection_error, 4.0),
    "otsu_dle": Metric(huang.otsu_dle, _across_head, "mm"),
    "emd": Metric(detection.emd, _across_head, "mm"),
    "precision": Metric(detection.precision, 0.0),
    "recall": Metric(detection.recall, 0.0),
    "f1": Metric(detection.f1, 0.0),
    "match_error": Metric(detection.match_error, detection.MISS_MM, "mm"),
}
ON_HOST = ("emd", "precision", "recall", "f1", "match_error")
WITHOUT_SOURCES = ("precision", "f1")  # defined on noise alone, where silence is right
HIGHER_IS_BETTER = ("auc", "r2", "iou", "peak_auc", "psnr", "precision", "recall", "f1")


# With free orientations these compare the currents themselves, and the others their magnitudes.
_OF_VECTORS = ("rmse", "r2", "sensor_rmse", "psnr", "reprojection_error")


def name_of(metric: MetricLike) -> str:
    if isinstance(metric, str):
        return metric
    return getattr(getattr(metric, "func", metric), "__name__", type(metric).__name__)


def listed_metrics(metrics: Any) -> list[MetricLike]:
    """Each once. `None` is all of `METRICS`, and `module.function` names one of the user's."""
    listed: list[Any] = list(METRICS) if metrics is None else metrics
    listed = [listed] if isinstance(listed, str) or callable(listed) else np.ravel(listed).tolist()
    listed = [resolve(x) if isinstance(x, str) and "." in x else x for x in listed]
    for metric in listed:
        if not callable(metric):
            require_choice("metric", metric, METRICS)
    listed = list(dict.fromkeys(listed))
    taken = ["level", "method", "seed", "sample", "depth_mm", "loss", *map(name_of, listed)]
    twice = [name for name in dict.fromkeys(taken) if taken.count(name) > 1]
    require(not twice, f"the table would have two columns named {some(twice)}; rename the metric")
    return listed


@exact
def score(case: Case, names: Iterable[MetricLike]) -> dict[str, Scalar]:
    """The named metrics. An all-zero or non-finite estimate gets each one's worst value.

    A function of the `Case` is a metric too, under its own name, and judges every estimate itself.
    """
    usable = jnp.isfinite(case.estimate).all() & (case.estimate != 0).any()
    truth = case.sample._replace(sources=one_row_each(case.sample.sources, case.head))
    sizes = case._replace(estimate=one_row_each(case.estimate, case.head), sample=truth)
    scores = {}
    for name in names:
        if callable(name):
            scores[name_of(name)] = value = jnp.asarray(name(case))
            require(
                not value.ndim,
                f"the metric {name_of(name)} must give one number, not {value.shape}",
            )
        elif name in ON_HOST:
            on_host = functools.partial(_from_trace, name, case.sfreq)
            arrays = (case.estimate, case.sample, case.head.as_known(), case.output)
            result = jax.ShapeDtypeStruct((), jnp.float32)
            scores[name] = jax.pure_callback(on_host, result, *arrays, vmap_method="sequential")
        else:
            compute, worst, _ = METRICS[name]
            own = case if name in _OF_VECTORS else sizes
            scores[name] = jnp.where(usable, compute(own), worst(own) if callable(worst) else worst)
    return scores


def score_on_host(case: Case, name: str) -> float:
    """Return one of `ON_HOST` for a case of NumPy's arrays; NaN where it is not defined."""
    compute, worst, _ = METRICS[name]
    is_finite, has_source = np.isfinite(case.estimate).all(), np.any(case.sample.active)
    if not has_source and name not in WITHOUT_SOURCES:
        return np.nan
    if not is_finite or (has_source and not np.any(case.estimate)):
        return float(worst(case) if callable(worst) else worst)
    if name == "emd" or case.peaks is None:

        def sizes(values: Any) -> Any:
            vectors = np.asarray(values, float).reshape(case.head.n_sources, -1, values.shape[1])
            return np.linalg.norm(vectors, axis=1)

        truth = case.sample._replace(sources=sizes(case.sample.sources))
        case = case._replace(estimate=sizes(case.estimate), sample=truth)
    return float(compute(case))


def _from_trace(name: str, sfreq: int | float, *arrays: Any) -> np.float32:
    estimate, sample, head, output = jax.tree.map(np.asarray, arrays)
    return np.float32(score_on_host(Case(estimate, sample, head, sfreq, output), name))
