"""The report of a localised recording."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from esi_jax.head.model import HeadModel, sensor_groups
from esi_jax.localization.export import LISTED_PEAKS, peak_instant
from esi_jax.localization.head_error import DESCRIPTIONS
from esi_jax.localization.result import Localization
from esi_jax.recordings.signals import Signals
from esi_jax.report.brain import maps_figure
from esi_jax.report.html import Section, write_page
from esi_jax.report.viewer import scene
from esi_jax.specs import Config

DISPLAY_UNITS = {"eeg": ("EEG (µV)", 1e6), "mag": ("MEG (fT)", 1e15), "grad": ("MEG (fT/cm)", 1e13)}
SHOWN_S = 5.0  # on each side of the peak, in a long recording


def recording_report(
    folder: Path, config: Config, result: Localization, recording: Signals, model: HeadModel
) -> None:
    space, stc, instant = model.space, result.stc, peak_instant(result)
    time = stc.times[instant]
    fit = (
        ""
        if result.explained is None
        else f" The estimate explains {result.explained:.0%} of the whitened data."
    )
    if result.probability is not None:
        fit += f" The error allowed for in the head model is {DESCRIPTIONS[result.head_error]}."
    maps = {"estimate": stc.data[:, instant]}
    if result.probability is not None:
        maps["P(active)"] = result.probability
    if result.spread is not None:
        maps["dropout SD"] = result.spread[:, instant]
    rows = [
        _peak_row(rank, peak, result.unit)
        for rank, peak in enumerate(result.peaks[:LISTED_PEAKS], 1)
    ]
    sections = [
        Section(
            "Peaks", f"Method: {config['method']}. Positions are MRI coordinates.{fit}", rows=rows
        ),
        Section(
            "Sensors",
            "The window is shaded and the strongest peak marked.",
            figure=_sensor_figure(recording, model, time),
        ),
        Section(
            f"Sources at {1000 * time:.1f} ms",
            "Above Otsu's threshold.",
            figure=maps_figure(space, maps),
        ),
        Section("Time courses of the peaks", figure=_courses_figure(result, time)),
        Section(
            "Explore",
            "Drag to turn the brain; slide to move in time.",
            scene=scene(space, stc.data, stc.times, instant),
        ),
        Section("Steps applied", points=result.notes),
    ]
    write_page(
        folder, f"Sources of {Path(config['recording']).name}", sections, config, result.warnings
    )


def _peak_row(rank: int, peak: dict[str, Any], unit: str) -> dict[str, Any]:
    unit, scale = ("nA·m", 1e9) if unit == "A·m" else (unit, 1)
    row = {
        "peak": rank,
        "x, y, z (mm)": ", ".join(f"{x:.0f}" for x in peak["position_mm"]),
        "time (ms)": f"{1000 * peak['time_s']:.1f}",
        unit: f"{scale * peak['amplitude']:.3g}",
    }
    if "probability" in peak:
        row["probability"] = f"{peak['probability']:.2f}"
        row["90% region"] = (
            f"{len(peak['region_90'])} sources, within {peak['region_90_radius_mm']:.0f} mm"
        )
    return row


def _sensor_figure(recording: Signals, model: HeadModel, time: float) -> Figure:
    types, times = np.array(model.channel_types), recording.times
    near = np.abs(times - time) <= SHOWN_S
    kinds = [kind for kind in DISPLAY_UNITS if kind in types]
    figure = Figure(figsize=(10.5, 2.6 * len(kinds)), layout="constrained")
    grid = figure.subplots(len(kinds), 2, squeeze=False, width_ratios=[3, 1.2])
    for kind, (butterfly, scalp) in zip(kinds, grid, strict=True):
        label, scale = DISPLAY_UNITS[kind]
        data = scale * recording.data[:, near][types == kind]
        data -= data.mean(0) * (kind == "eeg")
        butterfly.plot(1000 * times[near], data.T, color="0.25", linewidth=0.4)
        butterfly.axvspan(
            *1000 * times[recording.window & near][[0, -1]], color="tab:orange", alpha=0.15
        )
        butterfly.axvline(1000 * time, color="tab:red", linewidth=1)
        butterfly.set(xlabel="time (ms)", ylabel=label, xmargin=0)
        offsets = model.sensor_positions[types == kind] - model.space.positions.mean(0)
        groups = np.array(sensor_groups(model))[types == kind]
        _scalp_map(scalp, offsets, data[:, np.abs(times[near] - time).argmin()], groups)
    return figure


def _scalp_map(axes: Axes, offsets: np.ndarray, values: np.ndarray, groups: np.ndarray) -> None:
    placed = np.isfinite(offsets).all(1)
    sites = placed & (groups == groups.min())
    if sites.sum() < 4:
        axes.set_axis_off()
        return
    if np.ptp(groups):  # gradiometers in pairs: show the size of the gradient at each site
        together = np.linalg.norm(offsets[sites, None] - offsets[placed], axis=-1) < 0.5
        shown = np.sqrt(together @ values[placed] ** 2)
    else:
        shown = values[sites]
    x, y, z = offsets[sites].T
    angle, around = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    radius = angle / max(angle.max(), np.pi / 2)  # a few sensors on top stay in the middle
    flat = np.stack([np.cos(around), np.sin(around)], 1) * radius[:, None]
    image, _ = mne.viz.plot_topomap(shown, 0.095 * flat, axes=axes, sphere=0.1, show=False)
    axes.figure.colorbar(image, ax=axes, shrink=0.7)


def _courses_figure(result: Localization, time: float) -> Figure:
    figure = Figure(figsize=(10.5, 2.8), layout="constrained")
    axes, times = figure.subplots(), result.stc.times
    unit, scale = ("nA·m", 1e9) if result.unit == "A·m" else (result.unit, 1)
    near = np.abs(times - time) <= SHOWN_S
    for rank, peak in enumerate(result.peaks[:LISTED_PEAKS], 1):
        course = scale * result.stc.data[peak["source"], near]
        axes.plot(1000 * times[near], course, marker="." * (len(times) < 30), label=f"peak {rank}")
    axes.set(xlabel="time (ms)", ylabel=unit)
    if result.peaks:
        figure.legend(loc="outside right upper", frameon=False)
    return figure
