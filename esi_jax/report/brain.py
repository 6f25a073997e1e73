"""Source maps: on the template's inflated cortex, or through any other source space."""

import functools
from collections.abc import Mapping

import matplotlib
import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from esi_jax.head import anatomy, geometry
from esi_jax.head.space import N_VERTICES, SourceSpace
from esi_jax.metrics import otsu_threshold
from esi_jax.report.html import plain_label
from esi_jax.support.compiling import jit_for_one_use

COLOURS = matplotlib.colormaps["YlOrRd"]
Map = Float[np.ndarray, "sources"]
# Each view's hemisphere (None for both), and the directions that point right and up in it.
CORTEX_VIEWS = {
    "left, lateral": (0, (0, -1, 0), (0, 0, 1)),
    "left, medial": (0, (0, 1, 0), (0, 0, 1)),
    "from above": (None, (1, 0, 0), (0, 1, 0)),
    "from below": (None, (-1, 0, 0), (0, 1, 0)),
    "right, medial": (1, (0, -1, 0), (0, 0, 1)),
    "right, lateral": (1, (0, 1, 0), (0, 0, 1)),
}
PROJECTIONS = {"y against z (mm)": (1, 2), "x against z (mm)": (0, 2), "x against y (mm)": (0, 1)}
_threshold = jit_for_one_use(otsu_threshold)


def is_template(space: SourceSpace) -> bool:
    return (
        space.kind == "surface"
        and space.subject == "fsaverage"
        and len(space.parcels) == N_VERTICES
    )


def surface_greys() -> Float[np.ndarray, "vertices"]:
    return np.where(anatomy.sulcal_depth() > 0, 0.72, 0.88)


def maps_figure(
    space: SourceSpace, maps: Mapping[str, Map], label: str = "share of the map's peak"
) -> Figure:
    """One row for each map: its magnitude over its peak, above Otsu's threshold."""
    views = CORTEX_VIEWS if is_template(space) else PROJECTIONS
    height = 1.35 if is_template(space) else 2.7
    figure = Figure(figsize=(10.5, 0.5 + height * len(maps)), layout="constrained")
    grid = figure.subplots(len(maps), len(views), squeeze=False)
    for row, (name, values) in zip(grid, maps.items(), strict=True):
        shares = np.nan_to_num(np.abs(values) / (np.abs(values).max() or 1))
        shown = np.where(
            (shares >= float(_threshold(np.float32(shares)))) & (shares > 0), shares, np.nan
        )
        for axes, view in zip(row, views, strict=True):
            (_draw_cortex if is_template(space) else _draw_projection)(axes, space, shown, view)
        row[0].set_ylabel(plain_label(name if len(name) < 17 else "…" + name[-15:]), fontsize=9)
    for axes, view in zip(grid[0], views, strict=True):
        axes.set_title(view, fontsize=9)
    bar = figure.colorbar(
        ScalarMappable(cmap=COLOURS), ax=grid, shrink=min(1, 2 / len(maps)), aspect=12, pad=0.01
    )
    bar.set_label(label, fontsize=8)
    return figure


def _draw_cortex(axes: Axes, space: SourceSpace, shown: Map, view: str) -> None:
    vertices, light = _pixels(view)
    values = np.where(space.parcels >= 0, shown[space.parcels], np.nan)
    colours = np.where(np.isnan(values)[:, None], surface_greys()[:, None], COLOURS(values)[:, :3])
    image = np.where(vertices[..., None] >= 0, colours[vertices] * light[..., None], 1)
    axes.imshow((255 * image).astype(np.uint8), origin="lower", interpolation="nearest")
    axes.set(xticks=[], yticks=[], frame_on=False)


@functools.cache
def _pixels(view: str) -> tuple[Int[np.ndarray, "rows columns"], Float[np.ndarray, "rows columns"]]:
    """The vertex seen in each pixel of a view (−1 for none), and how brightly it is lit."""
    side, right, up = CORTEX_VIEWS[view]
    points, triangles = anatomy.cortex("inflated")
    halves = np.arange(N_VERTICES) // anatomy.HEMISPHERE_VERTICES
    points = points.copy()
    points[halves == 0, 0] -= points[halves == 0, 0].max() + 1
    points[halves == 1, 0] -= points[halves == 1, 0].min() - 1
    facing = geometry.areas_and_normals(points, triangles)[1] @ np.cross(right, up)
    # The inflated cortex is nearly convex, so what faces the viewer is what is seen.
    seen = np.flatnonzero((facing > 0) & (side is None or halves == side))
    flat = points[seen] @ np.array([right, up]).T
    axes = [
        np.arange(low - 2, high + 2) for low, high in zip(flat.min(0), flat.max(0), strict=True)
    ]
    gaps, nearest = KDTree(flat).query(np.stack(np.meshgrid(*axes), -1))
    return np.where(gaps < 2.5, seen[nearest], -1), 0.65 + 0.35 * facing[seen[nearest]]


def _draw_projection(axes: Axes, space: SourceSpace, shown: Map, view: str) -> None:
    across, up = space.positions[:, PROJECTIONS[view]].T
    order = np.argsort(shown)[: np.isfinite(shown).sum()]
    axes.scatter(across, up, s=4, color="0.85", linewidths=0)
    axes.scatter(
        across[order], up[order], c=shown[order], s=30, cmap=COLOURS, vmin=0, vmax=1, linewidths=0
    )
    axes.set(aspect="equal", frame_on=False)
    axes.tick_params(labelsize=7)
