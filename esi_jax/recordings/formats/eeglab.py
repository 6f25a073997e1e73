"""EEGLAB's sets. MNE reads the samples; what it leaves out or mixes up is taken from the file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Bool
from pymatreader import read_mat

from esi_jax.head.names import canonical
from esi_jax.recordings.conditions import numbered, plain_number
from esi_jax.recordings.formats.opened import CURRENT_DENSITY, Opened
from esi_jax.recordings.sensors.electrodes import Electrodes, fiducials_among
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

Struct = Mapping[str, Any]
_FIELDS = [
    *("EEG", "trials", "pnts", "srate", "xmin", "event", "epoch", "reject"),
    *("chanlocs", "chaninfo", "history"),
]
_REJECTION = re.compile(r"(ica)?rej(manual|jp|kurt|thresh|const|freq|global)")
_LAPLACIAN = re.compile(r"(?m)^[^%]*(pop_currentsourcedensity|eeg_laplac)\s*\(")
_DESCRIBED = {"LEFTPERIAURICULARPOINT": "LPA", "RIGHTPERIAURICULARPOINT": "RPA"}
_NOSE_DEGREES = {"+X": 0, "+Y": 90, "-X": 180, "-Y": 270}
UNNAMED = "unknown"  # as MNE calls an epoch with no event


def read_set(path: Path, notes: Notes) -> Opened:
    header = read_mat(path, _FIELDS, ignore_fields=["data", "icaact"])
    header = header.get("EEG", header)
    require(not _LAPLACIAN.search(str(header.get("history"))), CURRENT_DENSITY.format(path.name))
    if int(header.get("trials", 1)) > 1:
        return Opened([_epochs(path, header, notes)], _electrodes(header))
    raw, start = mne.io.read_raw_eeglab(path), float(np.sum(header.get("xmin", 0)))
    if start >= 0:
        return Opened([raw], _electrodes(header), start=start)
    name = _names(header, 1)[0].removeprefix(UNNAMED)
    return Opened([mne.EvokedArray(raw.get_data(), raw.info, start, name)], _electrodes(header))


def _epochs(path: Path, header: Struct, notes: Notes) -> mne.BaseEpochs:
    count = int(header["trials"])
    codes, names = numbered(_names(header, count))
    events = np.column_stack([int(header["pnts"]) * np.arange(count), 0 * codes, codes])
    epochs, rejected = mne.read_epochs_eeglab(path, events, names), _rejected(header, count)
    require(not rejected.all(), f"every epoch of {path.name} is marked for rejection")
    if rejected.any():
        notes.add(f"Left out {rejected.sum()} epochs that are marked for rejection.")
    return epochs.drop(rejected, "marked")


def _rows(table: Any, *fields: str) -> list[tuple[Any, ...]]:
    """Of a MATLAB struct array, which arrives as a list for each field; none if it lacks one."""
    if not isinstance(table, Mapping) or not set(fields) <= set(table):
        return []
    is_several = isinstance(table[fields[0]], list)
    columns = (table[name] if is_several else [table[name]] for name in fields)
    return list(zip(*columns, strict=True))


def _names(header: Struct, count: int) -> list[str]:
    """Of each epoch: its events at time zero, or else its only event."""
    rate, length = float(header["srate"]), int(header["pnts"])
    zero = 1 - rate * float(np.sum(header.get("xmin", 0)))  # latencies count samples from 1
    events: list[list[tuple[float, str]]] = [[] for _ in range(count)]
    for latency, kind in _rows(header.get("event"), "latency", "type"):
        if np.size(latency) == np.size(kind) == 1 and 0.5 <= latency < count * length + 0.5:
            epoch = int((latency - 0.5) // length)
            events[epoch].append((abs(latency - epoch * length - zero), plain_number(str(kind))))
    names = []
    for own in events:
        nearest = min((offset for offset, _ in own), default=0)
        at_zero = {kind for offset, kind in own if offset < nearest + 0.5 and nearest < 1.5}
        names.append("/".join(sorted(at_zero)) or (own[0][1] if len(own) == 1 else UNNAMED))
    return names


def _rejected(header: Struct, count: int) -> Bool[np.ndarray, "epochs"]:
    marks = header["reject"] if isinstance(header.get("reject"), Mapping) else {}
    own = [x for name, x in marks.items() if _REJECTION.fullmatch(name) and np.size(x) == count]
    return np.abs(np.reshape(own, (-1, count))).sum(0) > 0


def _electrodes(header: Struct) -> Electrodes | None:
    """MNE turns the electrodes into its own frame and unit, and leaves the fiducials behind."""
    about = header["chaninfo"] if isinstance(header.get("chaninfo"), Mapping) else {}
    angle = np.radians(_NOSE_DEGREES.get(str(about.get("nosedir")).upper(), 0))
    cos, sin = np.cos(angle).round(), np.sin(angle).round()
    turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])

    def places(table: Any, key: str) -> dict[str, np.ndarray]:
        rows = (row for row in _rows(table, key, *"XYZ") if all(np.size(x) == 1 for x in row))
        return {str(name).strip(): turn @ np.array(point, float) for name, *point in rows}

    positions, unused = places(header.get("chanlocs"), "labels"), about.get("nodatchans")
    described = {
        _DESCRIBED.get(canonical(k), k): x for k, x in places(unused, "description").items()
    }
    fiducials = fiducials_among(described | places(unused, "labels") | positions)
    return Electrodes(positions, fiducials, "ctf") if positions else None
