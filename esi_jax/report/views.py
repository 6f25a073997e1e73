"""One map on the brain, turned to a peak, and the sensors on the head."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from esi_jax.anatomy.brain import Brain
from esi_jax.anatomy.subjects import TEMPLATE
from esi_jax.head import anatomy
from esi_jax.head.geometry import Points
from esi_jax.head.space import SourceSpace
from esi_jax.report.brain import COLOURS
from esi_jax.report.cortex import Cortex, smoothed
from esi_jax.report.html import plain_label
from esi_jax.report.raster import Camera, Pixels, Raster, with_dots
from esi_jax.support.errors import InputError

Map = Float[np.ndarray, "sources"]
Peak = Mapping[str, Any]
SHOWN_ABOVE = 0.25  # of the map's largest magnitude
LARGE, SMALL = (840, 600), (420, 300)
ATLAS_LINE, REGION_LINE = (30, 90, 200), (10, 10, 10)
HEAD_VIEWS = {"left": (-1, 0.35, 0.2), "above": (0, 0, 1), "right": (1, 0.35, 0.2)}
PLANES = {"from the right": (1, 2), "from behind": (0, 2), "from above": (0, 1)}


def shares_of_peak(values: Map) -> Map:
    return np.abs(values) / (np.abs(values).max() or 1)


def greys(depths: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
    return 0.84 - 0.09 * np.tanh(6 * depths / (np.abs(depths).mean() or 1))


def peak_view(
    cortex: Cortex, brain: Brain, values: Map, peak: Peak | None, size: tuple[int, int]
) -> Pixels:
    """The peak's hemisphere, with its atlas region and its 90% region outlined."""
    shares = shares_of_peak(values)
    source = peak["source"] if peak else int(shares.argmax())
    side, towards = cortex.facing(source)
    camera = Camera.framing(np.split(cortex.mesh.points, [cortex.left])[side], towards, size)
    raster = Raster.of(cortex.half(side), camera)
    rounds = 2 * brain.space.pooled  # rounds off the parcels' corners

    def field(on_sources: Map) -> np.ndarray:
        return raster.at_pixels(smoothed(cortex.mesh, cortex.painted(on_sources), rounds))

    level, ground = field(shares), greys(raster.at_pixels(cortex.depths))
    image = raster.shaded(
        np.where((level >= SHOWN_ABOVE)[:, None], COLOURS(level)[:, :3], ground[:, None])
    )
    if not peak:
        return image
    width = size[0] // 400 + 1
    with suppress(InputError):  # the result's notes say why it has no names
        if peak.get("label") in (atlas := brain.shares()).names:
            overlap = atlas.matrix[[atlas.names.index(peak["label"])]].toarray()[0]
            image[raster.border(field(overlap) >= 0.45, width)] = ATLAS_LINE
    if "region_90" in peak:
        inside = np.isin(np.arange(len(values)), peak["region_90"]) * 1.0
        image[raster.border(field(inside) >= 0.45, width)] = REGION_LINE
    if peak.get("kind", "compact") != "compact":  # it has no one point on the cortex
        return image
    mark = camera.place(cortex.mesh.points[[cortex.places[source]]])
    return with_dots(image, mark, 2.5 * width, "black", "white")


def draw_plane(axes: Axes, space: SourceSpace, values: Map, peak: Peak | None, view: str) -> None:
    """Sources that are on no known surface, seen through, with the peak's 90% radius."""
    plane, shares = list(PLANES[view]), shares_of_peak(values)
    (xs, ys), order = space.positions[:, plane].T, np.argsort(shares)
    order = order[shares[order] >= SHOWN_ABOVE]
    axes.scatter(xs, ys, s=8, color="0.85", linewidths=0)
    axes.scatter(
        xs[order], ys[order], c=shares[order], s=36, cmap=COLOURS, vmin=0, vmax=1, linewidths=0
    )
    if peak:
        x, y = np.take(peak["position_mm"], plane)
        axes.plot(x, y, "k+")
        axes.add_patch(Circle((x, y), peak.get("region_90_radius_mm", 0), fill=False))
    across, up = (f"{'xyz'[axis]} (mm)" for axis in plane)
    axes.set(aspect="equal", frame_on=False, xlabel=across, ylabel=up)


def sensors_on_head(positions: Points, space: SourceSpace) -> dict[str, Pixels]:
    """By view: on the template's scalp, or else around the sources."""
    positions = positions[np.isfinite(positions).all(1)]
    scalp = anatomy.scalp() if space.subject == TEMPLATE else None
    body = space.positions if scalp is None else scalp.points
    images = {}
    for view, towards in HEAD_VIEWS.items() if len(positions) else ():
        camera = Camera.framing(np.vstack([body, positions]), np.array(towards), (340, 340))
        if scalp is None:
            blank = np.full((*camera.size, 3), 255, np.uint8)
            image = with_dots(blank, camera.place(body[:: len(body) // 4000 + 1]), 1.5, "#c8c8c8")
        else:
            raster = Raster.of(scalp, camera)
            image = raster.shaded(np.full((len(raster.light), 3), 0.92))
        placed, centre = camera.place(positions), camera.place(space.positions).mean(0)
        near = placed[:, 2] - centre[2] > -0.15 * np.linalg.norm(placed - centre, axis=1)
        images[view] = with_dots(image, placed[near], 4.5, "#1e5ac8", "white")
    return images


def add_colour_bar(figure: Figure, axes: Any, top: float, label: str) -> None:
    """For a map whose largest magnitude is `top`."""
    shown = ListedColormap(COLOURS(np.linspace(SHOWN_ABOVE, 1, 192)))
    scale = ScalarMappable(Normalize(SHOWN_ABOVE * top, top or 1), shown)
    bar = figure.colorbar(scale, ax=axes, shrink=0.6, aspect=15, fraction=0.04, pad=0.02)
    bar.set_label(plain_label(label))
