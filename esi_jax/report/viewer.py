"""The data behind the report's interactive view, which `viewer.js` draws."""

import base64
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from esi_jax.head import geometry
from esi_jax.head.space import SourceSpace
from esi_jax.localization.result import Findings
from esi_jax.report import wording
from esi_jax.report.brain import COLOURS
from esi_jax.report.cortex import Cortex
from esi_jax.report.views import SHOWN_ABOVE, greys

MOST_FRAMES = 100


def scene(cortex: Cortex | None, space: SourceSpace, result: Findings) -> dict[str, Any]:
    """Geometry and up to 100 frames, opening at the strongest peak and facing it."""
    times, instant = result.stc.times, result.instant
    frames = np.union1d(np.linspace(0, len(times) - 1, MOST_FRAMES).astype(int), [instant])
    sizes = np.abs(result.stc.data[:, frames].T)
    source = result.peaks[0]["source"] if result.peaks else int(sizes[0].argmax())
    if cortex:
        (points, triangles), owners, shades = cortex.mesh, cortex.owners, greys(cortex.depths)
        side, (x, y, z) = cortex.facing(source)
        normals = geometry.areas_and_normals(points, triangles)[1]
    else:
        points, triangles, normals = space.positions, np.zeros(0), np.zeros(0)
        owners, shades = np.arange(len(points)), np.full(len(points), 0.7)
        side, (x, y, z) = 0, points[source] - points.mean(0)
    arrays = {
        "points": points.astype("<f4"),
        "normals": (127 * normals).astype("i1"),
        "triangles": triangles.astype("<u2"),
        "owners": owners.astype("<i4"),
        "greys": (255 * shades).astype("u1"),
        "levels": (255 * (sizes / (sizes.max() or 1))).astype("u1"),
        "colours": COLOURS(np.linspace(0, 1, 256), bytes=True)[:, :3],
    }
    return {name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()} | {
        "times": times[frames].round(6).tolist(),
        "start": int(np.searchsorted(frames, instant)),
        "scale": _scale(float(sizes.max()), result.unit),
        "threshold": int(255 * SHOWN_ABOVE),
        "view": [float(np.arctan2(x, -y)), float(np.arctan2(z, np.hypot(x, y)))],
        "left": cortex.left if cortex else 0,
        "side": ("left", "right")[side],
    }


def _scale(top: float, unit: str) -> dict[str, str]:
    unit, factor = wording.display_unit(unit)
    colours = ", ".join(map(to_hex, COLOURS(np.linspace(SHOWN_ABOVE, 1, 8))))
    ends = {"low": f"{factor * SHOWN_ABOVE * top:.3g}", "high": f"{factor * top:.3g} {unit}"}
    return ends | {"colours": colours}
