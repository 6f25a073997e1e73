"""The data behind the report's interactive view, which `viewer.js` draws."""

import base64
from typing import Any

import numpy as np
from jaxtyping import Float

from esi_jax.head import anatomy
from esi_jax.head.space import SourceSpace
from esi_jax.report.brain import COLOURS, is_template, surface_greys

MOST_FRAMES = 100
THRESHOLD = 0.25


def scene(
    space: SourceSpace, values: Float[np.ndarray, "sources times"], times: np.ndarray, instant: int
) -> dict[str, Any]:
    """Geometry and up to 100 frames, opening at `instant` and facing its strongest source."""
    frames = np.union1d(np.linspace(0, len(times) - 1, MOST_FRAMES).astype(int), [instant])
    sizes = np.abs(values[:, frames].T)
    points, triangles, owners = space.positions, np.zeros(0), np.arange(len(space.areas))
    greys = np.full(len(points), 0.7)
    if is_template(space):
        (points, triangles), owners, greys = anatomy.cortex(), space.parcels, surface_greys()
    centre = (points.min(0) + points.max(0)) / 2
    x, y, z = space.positions[np.abs(values[:, instant]).argmax()] - centre
    arrays = {
        "points": (
            (points - centre) / (1.03 * np.linalg.norm(points - centre, axis=1).max())
        ).astype("<f4"),
        "triangles": triangles.astype("<u2"),
        "owners": owners.astype("<i4"),
        "greys": (255 * greys).astype("u1"),
        "levels": (255 * (sizes / (sizes.max() or 1))).astype("u1"),
        "colours": COLOURS(np.linspace(0, 1, 256), bytes=True)[:, :3],
    }
    return {name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()} | {
        "times": times[frames].round(6).tolist(),
        "start": int(np.searchsorted(frames, instant)),
        "threshold": int(255 * THRESHOLD),
        "view": [float(np.arctan2(x, -y)), float(np.arctan2(z, np.hypot(x, y)))],
    }
