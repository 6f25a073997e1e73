"""FieldTrip timelocks.

MNE's reader wants the measurement's original `Info` to place sensors, which FieldTrip users
rarely have. This one takes them from the structure's own `elec` and `grad`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.transforms import Transform
from scipy.spatial.transform import Rotation

from esi_jax.errors import require
from esi_jax.head.names import canonical
from esi_jax.recordings.arrays import as_names, structs

_METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
_MEG_TYPES = {"megplanar": "grad", "megmag": "mag", "meggrad": "mag", "megaxial": "mag"}
_SYSTEMS = {"neuromag306": "neuromag", "ctf151": "ctf151", "ctf275": "ctf275"}
# From x to the nose and y to the left, to MNE's x to the right and y to the nose.
_FROM_ALS = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])


def timelocks(variables: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """The averaged structures in a MAT file, by variable name."""
    return {
        name: struct
        for name, struct in structs(variables)
        if {"avg", "label", "time"} <= set(struct)
    }


def to_evoked(path: Path, timelock: Mapping[str, Any]) -> mne.Evoked:
    names, times = as_names(timelock["label"]), np.atleast_1d(timelock["time"])
    data = np.array(timelock["avg"], float)
    require(
        len(times) > 1 and data.shape == (len(names), len(times)),
        f"{path}: avg is {data.shape}, but there are {len(names)} labels and {len(times)} times",
    )
    grad, elec = timelock.get("grad"), timelock.get("elec")
    types = dict.fromkeys(names, "misc" if grad else "eeg")
    types |= dict.fromkeys(_by_label(elec, "label"), "eeg")
    types |= {
        name: _MEG_TYPES.get(kind, "misc") for name, kind in _by_label(grad, "chantype").items()
    }
    # `chanunit` is not applied: it is the sensor model's, and says T/cm of data that are in T/m.
    sfreq = round((len(times) - 1) / (times[-1] - times[0]), 6)
    info = mne.create_info(names, sfreq, [types[name] for name in names])
    if elec:
        positions = _positions(elec, "elecpos" if "elecpos" in elec else "chanpos")
        for channel in info["chs"]:
            channel["loc"][:3] = positions.get(channel["ch_name"], np.nan)
    if grad and str(grad.get("type")) in _SYSTEMS:
        _set_helmet(info, _SYSTEMS[grad["type"]], _positions(grad, "chanpos"))
    nave = int(np.max(timelock.get("dof", 1)))
    return mne.EvokedArray(data, info, times[0], nave=max(nave, 1), verbose="error")


def _by_label(sensors: Mapping[str, Any] | None, field: str) -> dict[str, Any]:
    if not sensors or field not in sensors:
        return {}
    return dict(zip(as_names(sensors["label"]), sensors[field], strict=False))


def _positions(sensors: Mapping[str, Any], field: str) -> dict[str, np.ndarray]:
    """In metres, on MNE's axes."""
    scale = _METRES.get(str(sensors.get("unit")), 1.0)
    system = str(sensors.get("coordsys", sensors.get("type", "")))
    axes = _FROM_ALS if system.startswith(("ctf", "4d", "bti", "als", "eeglab")) else np.eye(3)
    return {name: axes @ point * scale for name, point in _by_label(sensors, field).items()}


def _set_helmet(info: mne.Info, system: str, positions: Mapping[str, np.ndarray]) -> None:
    """Take the coils from the vendor's layout, and the head's place from where they lie."""
    vendor = mne.channels.read_meg_canonical_info(system, verbose="error")
    coils = {canonical(channel["ch_name"]): channel for channel in vendor["chs"]}
    channels = [
        c for c in info["chs"] if canonical(c["ch_name"]) in coils and c["ch_name"] in positions
    ]
    if len(channels) < 3:
        return
    for channel in channels:
        coil = coils[canonical(channel["ch_name"])]
        channel.update(
            loc=coil["loc"].copy(), coil_type=coil["coil_type"], coord_frame=coil["coord_frame"]
        )
    device = np.array([channel["loc"][:3] for channel in channels])
    head = np.array([positions[channel["ch_name"]] for channel in channels])
    rotation, _ = Rotation.align_vectors(head - head.mean(0), device - device.mean(0))
    transform = np.eye(4)
    transform[:3] = np.column_stack(
        [rotation.as_matrix(), head.mean(0) - rotation.apply(device.mean(0))]
    )
    info["dev_head_t"] = Transform("meg", "head", transform)
