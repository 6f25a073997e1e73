"""The peaks of an estimate."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from esi_jax.anatomy.labels import name_at
from esi_jax.head import Head
from esi_jax.localization.head import SourceModel
from esi_jax.peaks import PeakRule, map_peaks
from esi_jax.support import streaming

CONTINUOUS_SPAN_S = 0.2


def describe(
    head: SourceModel,
    source: int,
    time: float,
    amplitude: float,
    orientation: np.ndarray,
    position: np.ndarray | None = None,
) -> dict[str, Any]:
    """Return a peak's place, time and size. Its `position` is by default the source's own."""
    model, norm = head.model, np.linalg.norm(orientation)
    position = model.space.positions[source] if position is None else position
    to_mni = head.brain.to_mni
    in_head = model.to_head and model.to_head(position[None])[0].round(1).tolist()
    # A plain lead field does not say which way its sources point.
    is_oriented = norm > 0 and bool(model.space.subject or model.src or model.gain.shape[2] == 3)
    return {
        "position_mm": position.round(1).tolist(),
        "frame": head.brain.frame,
        "position_head_mm": in_head,
        "position_mni_mm": None
        if to_mni is None
        else (to_mni @ [*position, 1])[:3].round(1).tolist(),
        "time_s": round(float(time), 6),
        "amplitude": float(amplitude),
        "orientation": (orientation / norm).round(3).tolist() if is_oriented else None,
        "source": int(source),
    }


def described_map_peaks(
    values: Float[np.ndarray, "sources times"],
    times: Float[np.ndarray, "times"],
    head: SourceModel,
    seen: Head,
    directions: Any,
    rule: PeakRule,
    span: int = 1,
) -> list[dict[str, Any]]:
    """Return the peaks of a method that states no intensity, as `peaks.json` has them.

    Magnitudes are root mean squares over `span` samples. In unaveraged data the single largest
    sample is mostly the one with the luckiest noise.
    """
    heights, loudest = _heights(values, min(span, values.shape[1]))
    found = [peak.source for peak in map_peaks(heights, seen, rule)]
    return [
        describe(head, source, times[instant], values[source, instant], directions[source])
        | name_at(head.regions, source)
        | {"lobe": (name_at(head.lobes, source)["label"] or "").rpartition("-")[0] or None}
        for source, instant in zip(found, loudest[found], strict=True)
    ]


def _heights(values: Float[np.ndarray, "sources times"], length: int) -> tuple[np.ndarray, ...]:
    """Return each source's largest root mean square over `length` samples, and when it peaks."""
    rows = np.arange(len(values))
    heights, tops, loudest = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(len(rows), int)
    for span in streaming.spans(*values.shape):
        first = max(span.start - length, 0)
        powers = np.square(streaming.row_major(values[:, first : span.stop + length]), dtype=float)
        own = slice(span.start - first, span.stop - first)
        instants = powers[:, own].argmax(1)
        is_new = (sizes := powers[:, own][rows, instants]) > tops
        tops[is_new], loudest[is_new] = sizes[is_new], span.start + instants[is_new]
        means = uniform_filter1d(powers, length, mode="constant")
        heights = np.maximum(heights, means[:, own].max(1))
    return np.sqrt(heights), loudest
