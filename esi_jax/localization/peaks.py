"""The peaks of an estimate."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from esi_jax.head.model import HeadModel

MOST_PEAKS = 5
WEAKEST_SHARE = 0.3
SEPARATION_MM = 25.0


def describe(
    model: HeadModel, source: int, time: float, amplitude: float, position: np.ndarray | None = None
) -> dict[str, Any]:
    """`position` may lie off the mesh; by default it is the source's own."""
    position = model.space.positions[source] if position is None else position
    in_head = model.to_head and model.to_head(position[None])[0].round(1).tolist()
    return {
        "position_mm": position.round(1).tolist(),
        "position_head_mm": in_head,
        "time_s": round(float(time), 6),
        "amplitude": float(amplitude),
        "source": int(source),
    }


def map_peaks(
    values: Float[np.ndarray, "sources times"],
    times: Float[np.ndarray, "times"],
    model: HeadModel,
    span: int = 1,
) -> list[dict[str, Any]]:
    """Local maxima over space of each source's largest magnitude, strongest first.

    Magnitudes are root mean squares over `span` samples. In unaveraged data the single largest
    sample is mostly the one with the luckiest noise.
    """
    space = model.space
    size = max(float(values.max()), -float(values.min()), 1e-30)
    span = min(span, values.shape[1])
    powers = (uniform_filter1d((row / size) ** 2, span, mode="constant") for row in values)
    heights = np.sqrt([power.max() for power in powers])
    is_top = heights >= max(WEAKEST_SHARE * heights.max(), np.finfo(heights.dtype).tiny)
    for a, b in (space.edges.T, space.edges.T[::-1]):
        is_top[a[heights[a] < heights[b]]] = False
    found: list[int] = []
    for source in sorted(np.flatnonzero(is_top), key=lambda source: -heights[source]):
        gaps = np.linalg.norm(space.positions[found] - space.positions[source], axis=1)
        if len(found) < MOST_PEAKS and (gaps > SEPARATION_MM).all():
            found.append(int(source))
    when = np.abs(values[found]).argmax(1)
    return [describe(model, s, times[t], values[s, t]) for s, t in zip(found, when, strict=True)]
