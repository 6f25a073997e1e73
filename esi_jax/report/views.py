"""One map on the brain, turned to a peak, and the sensors on the head."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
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
Size = tuple[int, int]
SIDES, SIGNED_COLOURS = ("left", "right"), colormaps["RdBu_r"]
SHOWN_ABOVE = 0.25  # of the map's largest magnitude
LARGE, SMALL = (840, 600), (420, 300)
ATLAS_LINE, REGION_LINE = (30, 90, 200), (10, 10, 10)
HEAD_VIEWS = {"left": (-1, 0.35, 0.2), "above": (0, 0, 1), "right": (1, 0.35, 0.2)}
PLANES = {"from the right": (1, 2), "from behind": (0, 2), "from above": (0, 1)}


def shares_of_peak(values: Map) -> Map:
    return np.abs(values) / (np.abs(values).max() or 1)


def greys(depths: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
    return 0.84 - 0.09 * np.tanh(6 * depths / (np.abs(depths).mean() or 1))


def draw_peak(
    axes: Axes, cortex: Cortex, brain: Brain, values: Map, peaks: Sequence[Peak], size: Size
) -> None:
    """Draw a map turned to the first peak or, if the peaks are not on one side, on both."""
    peak, count = next(iter(peaks), {}), np.arange(len(values))
    if is_on_both_sides(cortex, peaks):
        regions = [
            row for x in peaks if x.get("kind") != "widespread" for row in x.get("region_90", [])
        ]
        return draw_both_sides(axes, cortex, brain, values, np.isin(count, regions))
    source = peak.get("source", int(np.abs(values).argmax()))
    outlines = []
    with suppress(InputError):  # the result's notes say why it has no names
        if peak.get("label") in (atlas := brain.shares()).names:
            overlap = atlas.matrix[[atlas.names.index(peak["label"])]].toarray()[0]
            outlines.append((overlap, ATLAS_LINE))
    outlines.append((np.isin(count, peak.get("region_90", [])), REGION_LINE))
    side, towards = cortex.facing(source)
    image, camera = _view(cortex, brain, values, outlines, side, towards, size, False)
    if peak and peak.get("kind", "compact") == "compact":  # others have no point on the cortex
        mark = camera.place(cortex.mesh.points[[cortex.places[source]]])
        image = with_dots(image, mark, 2.5 * (size[0] // 400 + 1), "black", "white")
    axes.imshow(image)
    axes.text(0, 1, f"{SIDES[side]} hemisphere", va="top", transform=axes.transAxes, size="small")
    axes.set_axis_off()


def is_on_both_sides(cortex: Cortex, peaks: Sequence[Peak]) -> bool:
    sides = {cortex.facing(peak["source"])[0] for peak in peaks}
    return len(sides) > 1 or any(peak.get("kind") == "widespread" for peak in peaks)


def draw_both_sides(
    axes: Axes, cortex: Cortex, brain: Brain, values: Map, outlined: Any, is_signed: bool = False
) -> None:
    """Draw each hemisphere from outside and from within, with one set of sources outlined."""
    rows: list[list[Pixels]] = []
    (width, height), lines = SMALL, [(outlined, REGION_LINE)]
    for row, (name, outward) in enumerate({"lateral": 1, "medial": -1}.items()):
        rows.append([])
        for side, sign in enumerate((-1, 1)):
            towards = np.array([sign * outward, 0.0, 0.0])
            rows[-1].append(_view(cortex, brain, values, lines, side, towards, SMALL, is_signed)[0])
            axes.text(side * width, row * height, f"{SIDES[side]}, {name}", va="top", size="small")
    axes.imshow(np.vstack(list(map(np.hstack, rows))))
    axes.set_axis_off()


def _view(
    cortex: Cortex,
    brain: Brain,
    values: Map,
    outlines: Sequence[tuple[Map, Any]],
    side: int,
    towards: Float[np.ndarray, "3"],
    size: Size,
    is_signed: bool,
) -> tuple[Pixels, Camera]:
    """Return a picture of one hemisphere, with each set of sources outlined in its colour."""
    camera = Camera.framing(np.split(cortex.mesh.points, [cortex.left])[side], towards, size)
    raster = Raster.of(cortex.half(side), camera)
    rounds = 2 * brain.space.pooled  # rounds off the parcels' corners

    def field(on_sources: Map) -> np.ndarray:
        return raster.at_pixels(smoothed(cortex.mesh, cortex.painted(1.0 * on_sources), rounds))

    level = field(shares_of_peak(values) * (np.sign(values) if is_signed else 1))
    colours = SIGNED_COLOURS((level + 1) / 2) if is_signed else COLOURS(level)
    ground = greys(raster.at_pixels(cortex.depths))[:, None]
    image = raster.shaded(np.where((np.abs(level) >= SHOWN_ABOVE)[:, None], colours[:, :3], ground))
    for inside, colour in outlines:
        image[raster.border(field(inside) >= 0.45, size[0] // 400 + 1)] = colour
    return image, camera


def draw_plane(axes: Axes, space: SourceSpace, values: Map, peak: Peak | None, view: str) -> None:
    """Draw sources that are on no known surface, seen through, with the peak's 90% radius."""
    plane, shares = list(PLANES[view]), shares_of_peak(values)
    (xs, ys), order = space.positions[:, plane].T, np.argsort(shares)
    order = order[shares[order] >= SHOWN_ABOVE]
    axes.scatter(xs, ys, s=8, color="0.85", linewidths=0)
    axes.scatter(
        xs[order], ys[order], c=shares[order], s=36, cmap=COLOURS, vmin=0, vmax=1, linewidths=0
    )
    if peak and peak.get("kind") != "widespread":
        x, y = np.take(peak["position_mm"], plane)
        axes.plot(x, y, "k+")
        axes.add_patch(Circle((x, y), peak.get("region_90_radius_mm", 0), fill=False))
    across, up = (f"{'xyz'[axis]} (mm)" for axis in plane)
    axes.set(aspect="equal", frame_on=False, xlabel=across, ylabel=up)


def sensors_on_head(positions: Points, space: SourceSpace) -> dict[str, Pixels]:
    """Return pictures by view: on the template's scalp, or else around the sources."""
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


def add_colour_bar(
    figure: Figure, axes: Any, top: float, label: str, is_signed: bool = False
) -> None:
    """Add the scale of a map whose largest magnitude is `top`."""
    shown = ListedColormap(COLOURS(np.linspace(SHOWN_ABOVE, 1, 192)))
    scale = ScalarMappable(Normalize(SHOWN_ABOVE * top, top or 1), shown)
    if is_signed:
        levels = np.linspace(-1, 1, 256)[:, None]
        colours = np.where(abs(levels) >= SHOWN_ABOVE, SIGNED_COLOURS((levels[:, 0] + 1) / 2), 0.84)
        scale = ScalarMappable(Normalize(-top or -1, top or 1), ListedColormap(colours[:, :3]))
    bar = figure.colorbar(scale, ax=axes, shrink=0.6, aspect=15, fraction=0.04, pad=0.02)
    bar.set_label(plain_label(label))
