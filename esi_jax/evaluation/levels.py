"""What `vary=` changes: in the simulator, the true head or the channels."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import orth

from esi_jax.head import Head
from esi_jax.head.model import origin_of, rebuilt
from esi_jax.head.population import varied
from esi_jax.simulate.settings import each_part, with_settings
from esi_jax.simulate.spans import bounds
from esi_jax.support.errors import require, require_choice, require_count, require_number

AXES = {
    "snr": "SNR (dB)",
    "extent": "patch area (cm², or cm³ in a volume)",
    "depth": "depth (mm)",
    "count": "number of sources",
    "correlation": "correlation between sources",
    "skull": "true skull (S/m)",
    "electrode_shift": "shift of the sensors (mm)",
    "dropped_channels": "share of the channels dropped",
}
DEPTH_BAND_MM = 5
_RANGES = {"skull": (1e-4, 1), "electrode_shift": (0, 30), "dropped_channels": (0, 0.9)}


class Kept(NamedTuple):
    """The channels that are left, and the matrix that rids them of all trace of the others."""

    rows: Int[np.ndarray, "rows"]
    operator: Float[np.ndarray, "rows channels"]

    def sensors_of(self, head: Head) -> Head:
        groups = tuple(head.sensor_groups[row] for row in self.rows)
        return head.replace(sensor_positions=head.sensor_positions[self.rows], sensor_groups=groups)  # type: ignore[attr-defined]


def head_at_level(head: Head, vary: str | None, level: Any) -> Head:
    if vary == "skull":
        return rebuilt(head, lambda model: varied(model, level, 0))
    return (
        rebuilt(head, lambda model: varied(model, None, level))
        if vary == "electrode_shift"
        else head
    )


def kept_at_level(head: Head, vary: str | None, level: Any, seed: int) -> Kept | None:
    """A higher level drops the same channels, and more."""
    count = round(level * head.n_channels) if vary == "dropped_channels" else 0
    if not count:
        return None
    require(head.n_channels - count >= 4, f"a level of {level} leaves fewer than 4 channels")
    dropped, rows = np.split(np.random.default_rng(seed).permutation(head.n_channels), [count])
    origin = origin_of(head)
    # Through the reference and the whitener, a channel reaches every row.
    patterns = (origin.whitened.whitener if origin else np.eye(head.n_channels))[:, dropped]
    lost = orth(patterns / np.linalg.norm(patterns, axis=0))
    return Kept(np.sort(rows), (np.eye(head.n_channels) - lost @ lost.T)[np.sort(rows)])


def at_level(simulator: Any, vary: str, level: Any) -> Any:
    """The simulator; and a check of the level, also where something else changes."""
    require_choice("vary", vary, AXES)
    if vary in _RANGES:
        require_number(f"each of the levels of {vary}", level, *_RANGES[vary])
        return simulator
    if vary == "snr":
        return with_settings(simulator, snr_db=level)
    if vary == "extent" and isinstance(level, list):
        return with_settings(simulator, areas=level, count=len(level))
    if vary == "extent":
        return with_settings(simulator, areas=None, area=level)
    if vary == "depth":
        require_number("each of levels", level)
        band = (max(level - DEPTH_BAND_MM, 0), level + DEPTH_BAND_MM)
        return with_settings(simulator, depth_mm=band)
    if vary == "count":
        require_count("each of levels", level)
        return with_settings(simulator, count=level)
    return each_part(
        with_settings(simulator, correlation=level),
        lambda part: with_settings(part, count=2) if bounds(part.space.count)[0] < 2 else part,
    )
