"""Figures drawn from the rows of a table."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure

from esi_jax.metrics import METRICS
from esi_jax.report.html import plain_label
from esi_jax.support.files import replacing

Rows = Sequence[Mapping[str, Any]]
MOST_LINES = 8
PALETTE = [*TABLEAU_COLORS, "black", "navy"]


def rounded(rows: Rows) -> list[dict[str, Any]]:
    """The same table, to read."""
    return [{name: _rounded(value) for name, value in row.items()} for row in rows]


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def save_figure(figure: Figure, path: Path) -> None:
    """As PNG, and beside that as PDF and SVG, whose text can still be edited."""
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        for suffix in (".png", ".pdf", ".svg"):
            with replacing(path.with_suffix(suffix)) as scratch:
                figure.savefig(scratch, dpi=100)


def panels(count: int, most_columns: int = 3) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    lines = math.ceil(count / columns)
    figure = Figure(figsize=(max(6, 3.5 * columns), 0.5 + 2.8 * lines), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, place + 1) for place in range(count)]


def study_figure(rows: Rows, metrics: Sequence[str], along: Mapping[str, str]) -> Figure:
    """A panel for each test and metric, `along` its levels. Hollow diamonds are the paper's."""
    tests, methods = (list(dict.fromkeys(row[key] for row in rows)) for key in ("test", "method"))
    figure, grid = panels(len(tests) * len(metrics), len(metrics))
    if not any(row["level"] for row in rows):
        figure.set_figheight(len(tests) * (1.2 + 0.2 * len(methods)))
        figure.set_figwidth(figure.get_figwidth() + 0.06 * max(map(len, methods)))
    for (test, metric), axes in zip(itertools.product(tests, metrics), grid, strict=True):
        has_levels = any(row["level"] for row in rows if row["test"] == test)
        for number, method in enumerate(methods):
            line = [row for row in rows if (row["test"], row["method"]) == (test, method)]
            means, paper = (
                [math.nan if row.get(key, "") == "" else row[key] for row in line]
                for key in (metric, f"{metric}_paper")
            )
            errors = [error_of(row, metric) for row in line]
            if has_levels:
                levels, colour = [row["level"] for row in line], PALETTE[number % len(PALETTE)]
                axes.errorbar(levels, means, errors, fmt=".-", c=colour, label=plain_label(method))
                axes.plot(levels, paper, "D", c=colour, fillstyle="none")
            else:
                colour = PALETTE[0] if line[0]["samples_seen"] else "0.7"
                colour = PALETTE[number % len(PALETTE)] if any(along.values()) else colour
                axes.barh(-number, means, xerr=errors, color=colour)
                axes.plot(paper, [-number], "kD", fillstyle="none")
        if not has_levels:
            names = [plain_label(method) * (metric == metrics[0]) for method in methods]
            axes.set_yticks(range(0, -len(methods), -1), names, fontsize=8)
        else:
            axes.set_ylabel(plain_label(heading(metric)))
        axes.set_title(plain_label(test), fontsize=10)
        axes.set_xlabel(along[test] if has_levels else plain_label(heading(metric)))
    if any(row.get(f"{metric}_paper", "") != "" for row in rows for metric in metrics):
        axes.plot([], [], "kD", fillstyle="none", label="the paper's")
    drawn = (zip(*one.get_legend_handles_labels(), strict=True) for one in grid)
    if handles := {label: handle for pairs in drawn for handle, label in pairs}:
        columns = max(int(figure.get_figwidth() / (0.7 + 0.08 * max(map(len, handles)))), 1)
        style: Any = {"loc": "outside upper center", "ncols": columns, "frameon": False}
        figure.legend(list(handles.values()), list(handles), **style)
    return figure


def error_of(row: Mapping[str, Any], metric: str) -> float:
    """The spread over seeds where there are several, else the standard error over samples."""
    spread = row.get(f"{metric}_spread", "")
    return float(row[f"{metric}_sem"] if spread == "" else spread)


def heading(metric: str) -> str:
    unit = METRICS[metric].unit if metric in METRICS else ""
    return f"{metric} ({unit})" if unit else metric


def sweep_figure(rows: Rows, swept: Sequence[str], metric: str) -> Figure:
    """A panel for each swept key. Lines join the jobs that agree on all the others.

    Bars are the spread over seeds. A grid of two keys also gets a heat map.
    """
    sizes = [len({row[key] for row in rows}) for key in swept]
    is_grid = len(swept) == 2 and math.prod(sizes) <= 2 * len(rows)
    figure, grid = panels(len(swept) + is_grid)
    if is_grid:
        _draw_heat_map(grid.pop(), rows, swept, metric)
    for key, axes in zip(swept, grid, strict=True):
        places = _places([row[key] for row in rows])
        lines = dict(_grouped(rows, [other for other in swept if other != key]))
        if len(lines) > MOST_LINES or len(lines) == len(rows):
            _draw_points(axes, rows, key, places, metric, fmt="o")
        else:
            for label, line in lines.items():
                _draw_points(axes, line, key, places, metric, fmt="o-", label=plain_label(label))
            if len(lines) > 1:
                axes.legend(frameon=False, fontsize=7)
        values = list(places.values())
        if isinstance(values[0], float) and max(values) > 30 * min(values) > 0:
            axes.set_xscale("log")
        if isinstance(values[0], float) and len(values) <= MOST_LINES:
            axes.set_xticks(values, [f"{value:.3g}" for value in values])
            axes.tick_params("x", which="minor", bottom=False, labelbottom=False)
        axes.set(xlabel=plain_label(key), ylabel=plain_label(heading(metric)))
    return figure


def _draw_points(
    axes: Axes, rows: Rows, key: str, places: Mapping[str, Any], metric: str, **style: Any
) -> None:
    points = ((places[row[key]], row[metric], row.get(f"{metric}_spread") or 0) for row in rows)
    across, means, spreads = zip(*sorted(points), strict=True)
    axes.errorbar(across, means, spreads, **style)


def _draw_heat_map(axes: Axes, rows: Rows, keys: Sequence[str], metric: str) -> None:
    places = [_places([row[key] for row in rows]) for key in keys]
    across, up = (sorted(one, key=one.__getitem__) for one in places)
    scores = {(row[keys[0]], row[keys[1]]): row[metric] for row in rows}
    table = [[scores.get((x, y), math.nan) for x in across] for y in up]
    axes.figure.colorbar(axes.imshow(table, origin="lower", aspect="auto"), label=metric)
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    for (x, y), score in scores.items():
        axes.text(across.index(x), up.index(y), f"{score:.3g}", ha="center", size=8, bbox=box)
    axes.set_xticks(range(len(across)), list(map(plain_label, across)))
    axes.set_yticks(range(len(up)), list(map(plain_label, up)))
    axes.set(xlabel=plain_label(keys[0]), ylabel=plain_label(keys[1]))


def _places(values: Sequence[str]) -> dict[str, Any]:
    """Numbers if all the values are, else categories."""
    try:
        return {value: float(value) for value in values}
    except ValueError:
        return {value: plain_label(value) for value in values}


def _grouped(rows: Rows, keys: Sequence[str]) -> Iterator[tuple[str, Rows]]:
    def label(row: Mapping[str, Any]) -> str:
        return ", ".join(f"{key.rpartition('.')[2]}={row[key]}" for key in keys)

    for name, group in itertools.groupby(sorted(rows, key=label), label):
        yield name, list(group)
