"""The peaks' time courses, alone and beside the brain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from esi_jax.anatomy.brain import Brain
from esi_jax.localization.result import Findings
from esi_jax.report import views, wording
from esi_jax.report.cortex import cortex_of
from esi_jax.report.html import plain_label

SHOWN_S = 5.0  # on each side of the peak, in a long recording


def draw_courses(axes: Axes, result: Findings) -> None:
    times, (unit, scale) = result.stc.times, wording.display_unit(result.unit)
    near = np.abs(times - times[result.instant]) <= SHOWN_S
    for rank, (peak, course) in enumerate(zip(result.peaks, result.peak_courses, strict=False), 1):
        # A heart's moment would flatten all the others, and a curve cannot show its doubt.
        if peak.get("kind") != "not_brain" and (rank == 1 or wording.is_probable(peak)):
            name, marker = plain_label(f"{rank} {wording.name(peak)}"), "." * (len(times) < 30)
            axes.plot(1000 * times[near], scale * course[near], marker=marker, label=name)
    axes.set(xlabel="time (ms)", ylabel=plain_label(unit))
    axes.spines[["top", "right"]].set_visible(False)
    if axes.lines:
        # Room above the curves, so that the legend hides none of them.
        low, high = axes.get_ylim()
        rows = (len(axes.lines) + 1) // 2
        axes.set_ylim(low, high + 0.11 * rows * (high - low))
        axes.legend(loc="upper left", ncols=2, frameon=False, fontsize="x-small")


def leading_peaks(result: Findings) -> list[views.Peak]:
    """Return the strongest peak, and the probable ones that are at least half as large with it."""
    sizes = np.abs(result.peak_courses[: len(result.in_brain), result.instant])
    return [
        peak
        for rank, (peak, size) in enumerate(zip(result.in_brain, sizes, strict=False))
        if not rank or (wording.is_probable(peak) and size >= sizes[0] / 2)
    ]


def overview(figure: Figure, result: Findings, brain: Brain) -> Figure:
    values, peak = result.stc.data[:, result.instant], next(iter(result.in_brain), None)
    if cortex := cortex_of(brain):
        picture, courses = figure.subplots(1, 2, width_ratios=[1.3, 1])
        views.draw_peak(picture, cortex, brain, values, leading_peaks(result), views.LARGE)
        planes = [picture]
    else:
        *planes, courses = figure.subplots(1, 3)
        for axes, view in zip(planes, ("from the right", "from above"), strict=True):
            views.draw_plane(axes, brain.space, values, peak, view)
    unit, scale = wording.display_unit(result.unit)
    views.add_colour_bar(figure, planes[-1], scale * np.abs(values).max(), f"{unit} a source")
    draw_courses(courses, result)
    figure.suptitle(plain_label(wording.in_brief(result)))
    return figure
