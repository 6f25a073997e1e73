"""MNE's own format: raw data, epochs or averages."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import mne

from esi_jax.support.errors import require


def read_fif(path: Path) -> list[Any]:
    """Users' names need not end as MNE's do, so each kind is tried in turn."""
    mne.io.read_info(path)
    with suppress(ValueError):
        return [mne.io.read_raw_fif(path, allow_maxshield="yes")]
    with suppress(ValueError):
        return [mne.read_epochs(path, proj=False, preload=False)]
    stored = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
    averages = [evoked for evoked in stored if evoked.kind == "average"]
    require(averages, f"{path.name} holds no raw data, epochs or averages")
    return averages
