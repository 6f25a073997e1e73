"""The sensors' traces, and their measured, fitted and residual maps."""

import mne
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from esi_jax.head.geometry import Points
from esi_jax.localization.result import Scalp
from esi_jax.report.courses import SHOWN_S

DISPLAY_UNITS = {"eeg": ("EEG (µV)", 1e6), "mag": ("MEG (fT)", 1e15), "grad": ("MEG (fT/cm)", 1e13)}
FEWEST_SITES = 4
SAME_SITE_MM = 0.5


def sensor_figures(
    scalp: Scalp, centre: np.ndarray, window: np.ndarray, time: float
) -> list[Figure]:
    """One for each type of sensor. Its maps share a scale."""
    types, times = np.array(scalp.measured.get_channel_types()), scalp.measured.times
    near, figures = np.abs(times - time) <= SHOWN_S, []
    for kind in (kind for kind in DISPLAY_UNITS if kind in types):
        (label, scale), rows = DISPLAY_UNITS[kind], types == kind
        figure = Figure(figsize=(5.2, 4))
        traces = figure.add_axes((0.15, 0.59, 0.82, 0.39))
        data = scale * scalp.measured.data[:, near][rows]
        # One line with gaps draws much sooner than one for each channel.
        across, up = np.r_[1000 * times[near], np.nan], np.c_[data, data[:, 0]]
        traces.plot(np.tile(across, len(data)), up.ravel(), color="0.25", linewidth=0.4)
        traces.axvspan(*1000 * window.clip(*times[near][[0, -1]]), color="tab:orange", alpha=0.15)
        traces.axvline(1000 * time, color="tab:red", linewidth=1)
        traces.set(xlabel="time (ms)", ylabel=label, xmargin=0)
        maps = {"measured": scale * _at(scalp.measured, time)[rows]}
        if scalp.residual is not None:
            left = scale * _at(scalp.residual, time)[rows]
            maps |= {"fitted": maps["measured"] - left, "residual": left}
        _draw_maps(figure, scalp.positions[rows] - centre, maps)
        figures.append(figure)
    return figures


def _at(evoked: mne.Evoked, time: float) -> Float[np.ndarray, "channels"]:
    return evoked.data[:, np.abs(evoked.times - time).argmin()]


def _draw_maps(figure: Figure, offsets: Points, maps: dict[str, np.ndarray]) -> None:
    placed = np.isfinite(offsets).all(1)
    together = np.linalg.norm(offsets[placed, None] - offsets[placed], axis=-1) < SAME_SITE_MM
    sites = ~np.tril(together, -1).any(1)
    if sites.sum() < FEWEST_SITES:
        return
    maps = {name: values[placed] for name, values in maps.items()}
    if in_pairs := not sites.all():  # gradiometers: show the size of the gradient at each site
        maps = {name: np.sqrt(together[sites] @ values**2) for name, values in maps.items()}
    x, y, z = offsets[placed][sites].T
    angle, around = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    radius = angle / max(angle.max(), np.pi / 2)  # a few sensors on top stay in the middle
    flat = 0.095 * np.stack([np.cos(around), np.sin(around)], 1) * radius[:, None]
    top = max(np.abs(values).max() for values in maps.values()) or 1
    style = {"vlim": (0 if in_pairs else -top, top), "cmap": "Reds" if in_pairs else "RdBu_r"}
    for column, (name, values) in enumerate(maps.items()):
        axes = figure.add_axes((0.01 + 0.28 * column, 0.01, 0.27, 0.39))
        image, _ = mne.viz.plot_topomap(
            values, flat, axes=axes, sphere=0.1, contours=0, show=False, **style
        )
        axes.set_title(name, fontsize=10)
    figure.colorbar(image, cax=figure.add_axes((0.87, 0.05, 0.02, 0.31)))
