"""What `vary=` changes in a simulator's config."""

import copy
from typing import Any

from esi_jax.config import Config
from esi_jax.errors import require, require_choice, require_count, require_number
from esi_jax.simulate.spans import bounds
from esi_jax.simulation import simulator_parts

AXES = {
    "snr": "SNR (dB)",
    "extent": "patch area (cm², or cm³ in a volume)",
    "depth": "depth (mm)",
    "count": "number of sources",
    "correlation": "correlation between sources",
}
DEPTH_BAND_MM = 5


def at_level(simulator: Config, vary: str, level: Any) -> Config:
    require_choice("vary", vary, AXES)
    simulator = copy.deepcopy(simulator)
    for part in simulator_parts(simulator):
        space, waveform = part["space"], part["waveform"]
        if vary == "snr":
            part["noise"]["snr_db"] = level
        elif vary == "extent":
            require("area" in space, "vary=extent needs patches with an area, as simulator=erp has")
            if isinstance(level, list):
                space.update(areas=level, count=len(level))
            else:
                space.update(areas=None, area=level)
        elif vary == "depth":
            require_number("each of levels", level)
            space["depth_mm"] = [max(level - DEPTH_BAND_MM, 0), level + DEPTH_BAND_MM]
        elif vary == "count":
            require_count("each of levels", level)
            space["count"] = level
        else:
            require(
                "correlation" in waveform,
                "vary=correlation needs damped sines, as simulator=erp has",
            )
            waveform["correlation"] = level
            if bounds(space["count"])[0] < 2:
                space["count"] = 2
    return simulator
