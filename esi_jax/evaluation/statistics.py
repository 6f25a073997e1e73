"""Tables of an evaluation: every sample, means with their errors, and significance tests."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import integrate, stats

from esi_jax.evaluation.calibration import calibration_rows
from esi_jax.evaluation.scoring import PerSample, Scored

Rows = list[dict[str, Any]]
Results = Mapping[Any, Scored]  # by level


def mean_and_sem(values: PerSample) -> tuple[float, float]:
    """Return them over the samples on which the metric is defined; NaN if there is none."""
    values = values[~np.isnan(values)]
    if not len(values):
        return np.nan, np.nan
    return float(np.mean(values)), float(stats.sem(values)) if len(values) > 1 else 0.0


def half_width(parts: Sequence[tuple[float, int]], chance: float) -> float:
    """Return that of an interval which misses with at most this chance (Banerjee 1961).

    `parts` are independent estimates of variance, each with its degrees of freedom. Unlike
    Satterthwaite's, this holds even if a part rests on two seeds.
    """
    return float(np.sqrt(sum(x * stats.t.isf(chance / 2, freedom) ** 2 for x, freedom in parts)))


def calibration_table(results: Results) -> Rows:
    return [
        {"level": level} | row for level, x in results.items() for row in calibration_rows(x.stated)
    ]


def sample_rows(results: Results) -> Rows:
    return [
        {"level": level, "method": method, "sample": int(scored.numbers[index]), "depth_mm": depth}
        | {metric: values[index] for metric, values in scores.items()}
        for level, scored in results.items()
        for method, scores in scored.scores.items()
        for index, depth in enumerate(scored.depth_mm)
    ]


def summary_rows(results: Results, halves_by: str = "depth") -> Rows:
    """Return the means over all samples, and over each half by `depth` or by `deep_point`."""
    rows = []
    for level, scored in results.items():
        deepness = scored.depth_mm if halves_by == "depth" else -scored.from_deep_point_mm
        cortical, deep = np.array_split(np.argsort(deepness, kind="stable"), 2)
        halves = {"all": np.arange(len(scored.depth_mm)), "cortical": cortical, "deep": deep}
        for (subset, picks), (method, scores) in itertools.product(
            halves.items(), scored.scores.items()
        ):
            if not len(picks):
                continue
            row = {"level": level, "subset": subset, "method": method, "samples": len(picks)}
            for metric, values in scores.items():
                row[metric], row[f"{metric}_sem"] = mean_and_sem(values[picks])
            row["coverage_90"] = scored.coverage(method) if subset == "all" else None
            rows.append(row | {"ms_per_sample": 1000 * scored.seconds[method]})
    return rows


def over_seeds(rows: Rows, metrics: Sequence[str]) -> Rows:
    """Average the rows that differ in their `seed` alone. Solvers have none.

    With several seeds, each metric gains `_spread`, their standard deviation, and `_differs`:
    whether its mean and the first network's differ at the 5% level, by their spreads.
    """
    groups: dict[tuple[Any, ...], Rows] = {}
    for row in rows:
        groups.setdefault((row["test"], row["level"], row["method"]), []).append(row)
    several = any(len(group) > 1 for group in groups.values())
    merged: Rows = []
    firsts: dict[tuple[Any, Any], dict[str, Any]] = {}
    for (test, level, _), group in groups.items():
        row = {key: value for key, value in group[0].items() if key != "seed"}
        first, is_repeated = firsts.setdefault((test, level), row), len(group) > 1
        for metric in metrics if several else []:
            spread, differs = f"{metric}_spread", f"{metric}_differs"
            row |= {key: np.mean([one[key] for one in group]) for key in (metric, f"{metric}_sem")}
            row[spread] = np.std([one[metric] for one in group], ddof=1) if is_repeated else ""
            row[differs] = ""
            if is_repeated and row is not first and first[spread] != "":
                parts = [(one[spread] ** 2 / len(group), len(group) - 1) for one in (row, first)]
                row[differs] = bool(abs(row[metric] - first[metric]) > half_width(parts, 0.05))
        merged.append(row | {"seeds": len(group) if group[0]["seed"] != "" else ""})
    return merged


def significance_rows(results: Results) -> tuple[Rows, Rows]:
    """One-way ANOVA across methods, and Tukey's test of each pair, by level and metric.

    A metric that does not vary within any method, or that one of them lacks, has no test.
    """
    anova, tukey = [], []
    for level, scored in results.items():
        methods = list(scored.scores)
        for metric in scored.scores[methods[0]] if len(methods) > 1 else []:
            groups = [scored.scores[method][metric] for method in methods]
            groups = [group[np.isfinite(group)] for group in groups]
            if min(map(len, groups)) < 2 or not any(np.ptp(group) for group in groups):
                continue
            where = {"level": level, "metric": metric}
            # With many methods, SciPy doubts its integral where p is 1 to nine digits.
            with warnings.catch_warnings(action="ignore", category=integrate.IntegrationWarning):
                overall, pairs = stats.f_oneway(*groups), stats.tukey_hsd(*groups)
            anova.append(where | {"F": overall.statistic, "p": overall.pvalue})
            tukey += [
                where
                | {"method": methods[a], "against": methods[b]}
                | {"difference": pairs.statistic[a, b], "p": pairs.pvalue[a, b]}
                for a, b in itertools.combinations(range(len(methods)), 2)
            ]
    return anova, tukey
