"""What `vary=` changes in a simulator."""

from typing import Any

from esi_jax.simulate.settings import each_part, with_settings
from esi_jax.simulate.spans import bounds
from esi_jax.support.errors import require_choice, require_count, require_number

AXES = {
    "snr": "SNR (dB)",
    "extent": "patch area (cm², or cm³ in a volume)",
    "depth": "depth (mm)",
    "count": "number of sources",
    "correlation": "correlation between sources",
}
DEPTH_BAND_MM = 5


def at_level(simulator: Any, vary: str, level: Any) -> Any:
    require_choice("vary", vary, AXES)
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
