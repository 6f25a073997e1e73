"""Three slices of the MRI through a peak."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from esi_jax.anatomy.mri import Mri
from esi_jax.head.geometry import Points
from esi_jax.report.views import PLANES, Peak

HALF_WIDTH_MM = 100
# What lies at the left and at the right edge, by the axis that runs across.
_EDGES = {0: "LR", 1: "PA"}


def slices_figure(mri: Mri, sources: Points, peak: Peak) -> Figure:
    figure, position = Figure(figsize=(7.2, 2.4), facecolor="black"), peak["position_mm"]
    centre = (sources.min(0) + sources.max(0)) / 2
    steps = np.arange(-HALF_WIDTH_MM, HALF_WIDTH_MM + 1.0)
    for column, (across, up) in enumerate(PLANES.values()):
        points = np.tile(np.array(position, float), (len(steps), len(steps), 1))
        points[..., across], points[..., up] = np.meshgrid(
            centre[across] + steps, centre[up] + steps
        )
        axes, through = figure.add_axes((column / 3, 0, 1 / 3, 1)), 3 - across - up
        extent = (*points[0, [0, -1], across], *points[[0, -1], 0, up])
        axes.imshow(mri.at(points), "gray", origin="lower", extent=extent)
        place = (position[across], position[up])
        axes.plot(*place, "+", color="red", markersize=10, markeredgewidth=2)
        axes.add_patch(Circle(place, peak.get("region_90_radius_mm", 0), fill=False, color="red"))
        texts = [*_EDGES[across], f"{'xyz'[through]} = {round(position[through])}"]
        for text, x, y in zip(texts, (0.04, 0.96, 0.5), (0.9, 0.9, 0.02), strict=True):
            axes.text(x, y, text, color="white", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
    return figure
