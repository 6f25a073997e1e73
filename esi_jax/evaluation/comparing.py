"""Paired differences between methods, over the samples that they share and over their seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import optimize

from esi_jax.evaluation.statistics import half_width
from esi_jax.metrics.registry import MetricLike, name_of
from esi_jax.support.errors import require, require_choice, require_number, some
from esi_jax.support.keywords import checked_keywords
from esi_jax.support.latex import Table
from esi_jax.support.notes import announce

Scores = Float[np.ndarray, "samples seeds"]
GROUPS = ("test", "level")
LABELS = (*GROUPS, "method", "seed", "sample", "depth_mm")


@checked_keywords
def compare(
    scores: pd.DataFrame,
    against: str,
    *,
    metrics: Sequence[MetricLike] | MetricLike | None = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """How much each method's mean differs from one method's, on the same samples.

    The intervals allow for the spread over samples and, for a method with several seeds, for that
    between trainings (crossed random effects, in Banerjee's cautious interval). They and
    `p` are corrected by Bonferroni for all rows of the table, so ask only for the metrics that
    you will report.

    Args:
        scores: From `evaluate`, or its `samples.csv`. A column `test` keeps several apart.
        against: The label of the method to subtract.
        metrics: The columns to compare; `None` is all.
        confidence: The chance that all of the intervals hold.

    Returns:
        A row for each level, metric and other method, with its `mean`, the `difference`, the `low`
        and `high` ends of its interval, `p`, and the numbers of `samples` and `seeds`. Its
        `to_latex()` escapes the names.

    Example:
        >>> head = esi_jax.make_head(n_sources=100)
        >>> scores = esi_jax.evaluate(["mne", "sloreta"], head=head, samples=4, metrics="rmse")
        >>> esi_jax.compare(scores, against="sloreta")[["method", "samples"]].values.tolist()
        [['mne', 4]]
    """
    require(
        isinstance(scores, pd.DataFrame) and {"method", "sample"} <= set(scores),
        "compare takes the table of evaluate, with its columns method and sample",
    )
    require_number("confidence", confidence, 0.5, 0.99999)
    methods = list(scores["method"].unique())
    require_choice("method under against=", against, methods)
    require(len(methods) > 1, f"the scores hold no method but {against}")
    groups = [name for name in GROUPS if name in scores and scores[name].notna().any()]
    rows = []
    parts: Any = scores.groupby(groups, sort=False, dropna=False) if groups else [((), scores)]
    for values, part in parts:
        for metric in _columns(scores, metrics):
            if not np.isfinite(part[metric].astype(float)).any():  # such as a distance in noise
                continue
            base = _by_seed(part, against, metric)
            for method in (name for name in part["method"].unique() if name != against):
                about = {"metric": metric, "method": method, "against": against}
                difference = _difference(_by_seed(part, method, metric), base, about)
                rows.append(dict(zip(groups, values, strict=True)) | about | difference)
    require(rows, "the scores hold no finite value")
    return _corrected(pd.DataFrame(rows), confidence)


def _columns(scores: pd.DataFrame, metrics: Any) -> list[str]:
    known = [name for name in scores.select_dtypes(["number", "bool"]) if name not in LABELS]
    if metrics is None:
        return known
    names = [name_of(x) for x in ([metrics] if np.ndim(metrics) == 0 else metrics)]
    for name in names:
        require_choice("metric", name, known)
    return names


def _by_seed(part: pd.DataFrame, method: str, metric: str) -> pd.DataFrame:
    own = part[part["method"] == method]
    own = own.assign(seed=own["seed"].astype(str).fillna("") if "seed" in own else "")
    require(
        not own.duplicated(["sample", "seed"]).any(),
        f"{method} has several scores for one sample; tell them apart with a column seed or test",
    )
    return own.pivot(index="sample", columns="seed", values=metric).astype(float)


def _difference(own: pd.DataFrame, base: pd.DataFrame, about: dict[str, str]) -> dict[str, Any]:
    pair = some([about["method"], about["against"]])
    require(own.index.equals(base.index), f"the samples of {pair} differ; evaluate them together")
    is_known = np.isfinite(np.hstack([own, base])).all(1)
    # A sample on which neither is defined, as one with no source, is no loss.
    if lost := (~is_known & np.isfinite(np.hstack([own, base])).any(1)).sum():
        announce(
            [f"{about['metric']} is not finite on {lost} samples of {pair}; they are left out."]
        )
    if is_known.sum() < 2:
        sizes = {"samples": int(is_known.sum()), "seeds": own.shape[1]}
        return {"mean": np.nan, "difference": np.nan, "parts": [(np.nan, 1)]} | sizes
    first, second = own.to_numpy()[is_known], base.to_numpy()[is_known]
    gaps = first.mean(1) - second.mean(1)
    parts = [(gaps.var(ddof=1) / len(gaps), len(gaps) - 1), *map(_between_seeds, (first, second))]
    sizes = {"samples": len(gaps), "seeds": first.shape[1]}
    return {"mean": first.mean(), "difference": gaps.mean(), "parts": parts} | sizes


def _between_seeds(scores: Scores) -> tuple[float, int]:
    """What the choice of seeds adds to the variance of the mean, and its degrees of freedom."""
    n_samples, n_seeds = scores.shape
    if n_seeds == 1:
        return 0.0, 1
    residuals = scores - scores.mean(0) - scores.mean(1, keepdims=True) + scores.mean()
    # This much of the seeds' spread is noise of single samples, which the pairs already count.
    counted = (residuals**2).sum() / ((n_samples - 1) * (n_seeds - 1)) / n_samples
    return max(scores.mean(0).var(ddof=1) - counted, 0) / n_seeds, n_seeds - 1


def _chance(difference: float, parts: list[tuple[float, int]]) -> float:
    """Return the level at which the interval just reaches zero."""

    def excess(log_chance: float) -> float:
        return half_width(parts, np.exp(log_chance)) - abs(difference)

    if not np.isfinite(difference) or not difference:
        return 1.0 if difference == 0 else np.nan
    return float(np.exp(optimize.brentq(excess, -100, 0))) if excess(-100) > 0 else 0.0


def _corrected(table: pd.DataFrame, confidence: float) -> Table:
    parts, differences = table.pop("parts"), table["difference"]
    width = np.array([half_width(own, (1 - confidence) / len(table)) for own in parts])
    chances = np.minimum(len(table) * np.array(list(map(_chance, differences, parts))), 1)
    sizes = {name: table.pop(name) for name in ("samples", "seeds")}
    return Table(
        table.assign(low=differences - width, high=differences + width, p=chances, **sizes)
    )
