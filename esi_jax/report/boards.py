"""The figures of a leaderboard and of calibration."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from esi_jax.metrics.registry import HIGHER_IS_BETTER
from esi_jax.report.html import plain_label
from esi_jax.report.tables import Rows, heading, panels

REFERENCES = ("oracle", "chance")
CALIBRATION_TEXT = (
    "A peak exists if a source of its own lies within its reach. Regions are those of the peaks "
    "that are more likely than not, and exist. Spreads are judged at the active sources."
)
_AXES = {
    "probability": ("stated", "stated probability", "share of the peaks that exist"),
    "region": ("size", "radius of the 90% region (mm)", "share that hold the source"),
    "spread": ("stated", "stated share within the interval", "share of the values within it"),
}


def calibration_figure(rows: Rows) -> Figure:
    """Return a panel for each kind of statement, with all levels and tests pooled."""
    table = pd.DataFrame(rows)
    kinds = [about for about in _AXES if about in set(table["about"])]
    figure, grid = panels(len(kinds))
    for about, axes in zip(kinds, grid, strict=True):
        along, across, up = _AXES[about]
        for method, own in pooled_calibration(table[table["about"] == about]).groupby(
            "method", sort=False
        ):
            errors = np.sqrt(own["observed"] * (1 - own["observed"]) / own["count"])
            axes.errorbar(own[along], own["observed"], errors, fmt=".-", label=plain_label(method))
        ideal = ([0, 1], [0, 1]) if along == "stated" else (axes.get_xlim(), [0.9, 0.9])
        axes.plot(*ideal, "k:", linewidth=1)
        axes.set(xlabel=across, ylabel=up, ylim=(0, 1.02))
        axes.legend(frameon=False, fontsize=8)
    return figure


def pooled_calibration(table: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each method and bin, weighted by the counts."""
    means = ["stated", "observed", "size"]
    sums = table.assign(**{name: table[name] * table["count"] for name in means})
    sums = sums.groupby(["method", "about", "bin"], as_index=False)[[*means, "count"]].sum(
        min_count=1
    )
    return sums.assign(**{name: sums[name] / sums["count"] for name in means})


def ranked_means(rows: Rows, metrics: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Return, for each metric, methods × tasks averaged over the heads, with the best first."""
    table = pd.DataFrame(rows)
    means = {
        metric: table.pivot_table(metric, "method", "level", sort=False).dropna(axis=1, how="all")
        for metric in metrics
    }
    first = means[metrics[0]].mean(axis=1)
    order = list(first.sort_values(ascending=metrics[0] not in HIGHER_IS_BETTER).index)
    order.sort(key=lambda name: {"oracle": -1, "chance": 1}.get(name, 0))
    tasks = list(dict.fromkeys(table["level"]))
    return {
        k: x.reindex(index=order, columns=[t for t in tasks if t in x]) for k, x in means.items()
    }


def board_figure(rows: Rows, metrics: Sequence[str]) -> Figure:
    """Return a shaded table for each metric. Darker is better, and each task's best is bold."""
    means = {name: x for name, x in ranked_means(rows, metrics).items() if not x.empty}
    count = len(next(iter(means.values())))
    figure = Figure(figsize=(1.5 + 4.5 * len(means), 1.8 + 0.26 * count), layout="constrained")
    grid = figure.subplots(1, len(means), sharey=True, squeeze=False)[0]
    for axes, (metric, table) in zip(grid, means.items(), strict=True):
        merit = table * (1 if metric in HIGHER_IS_BETTER else -1)
        rivals = merit.drop(list(REFERENCES), errors="ignore")
        rivals = merit if rivals.empty else rivals
        shades = ((merit - merit.min()) / (rivals.max() - merit.min() + 1e-12)).clip(0, 1)
        axes.imshow(shades, cmap="Blues", vmin=0, vmax=1.7, aspect="auto")
        for (row, column), value in np.ndenumerate(table.to_numpy()):
            is_best = merit.iloc[row, column] == rivals.iloc[:, column].max()
            text = f"{value:.1f}" if table.abs().max().max() >= 10 else f"{value:.2f}"
            weight = "bold" if is_best and table.index[row] not in REFERENCES else "normal"
            axes.text(column, row, text, ha="center", va="center", size=8, weight=weight)
        labels = [plain_label(task).replace(" ", "\n", 1) for task in table]
        axes.set_xticks(range(table.shape[1]), labels, fontsize=8)
        axes.set_yticks(range(count), list(map(plain_label, table.index)), fontsize=8)
        axes.tick_params(top=False, bottom=False, left=False, labeltop=True, labelbottom=False)
        better = "higher" if metric in HIGHER_IS_BETTER else "lower"
        axes.set_title(f"{plain_label(heading(metric))}: {better} is better", fontsize=10)
    return figure
