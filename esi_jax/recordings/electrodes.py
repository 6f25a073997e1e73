"""Electrode positions, from a file or by the name of one of MNE's montages."""

import re
from pathlib import Path

import mne
import numpy as np

from esi_jax.errors import require
from esi_jax.files import existing, reading
from esi_jax.head.names import canonical
from esi_jax.recordings.arrays import NAME_FIELDS, as_names, find_field, read_variables
from esi_jax.recordings.inputs import File
from esi_jax.recordings.tables import TEXT_SUFFIXES, read_table, read_text

Positions = dict[str, np.ndarray]
_FIDUCIALS = {
    "nasion": ("NASION", "NAS", "NZ", "FIDNZ"),
    "lpa": ("LPA", "FIDT9"),
    "rpa": ("RPA", "FIDT10"),
}


def read_electrodes(source: File) -> mne.channels.DigMontage:
    """The positions in the file's own unit and frame, with its fiducials if it has them."""
    builtin = str(source).replace("standard_", "colin27_")
    if builtin in mne.channels.get_builtin_montages():
        return mne.channels.make_standard_montage(builtin)
    path = existing(source, "electrodes= is no built-in montage, and the file was")
    suffix = path.suffix.lower()
    with reading(path):
        if suffix == ".fif":
            return mne.channels.read_dig_fif(path)
        own = {".elc": _read_elc, ".mat": _read_mat} | dict.fromkeys(TEXT_SUFFIXES, _read_text)
        if suffix not in own:
            return mne.channels.read_custom_montage(path, verbose="error")
        positions = own[suffix](path)
    landmarks = {
        landmark: position
        for landmark, spellings in _FIDUCIALS.items()
        for name, position in positions.items()
        if canonical(name) in spellings
    }
    return mne.channels.make_dig_montage(positions, **landmarks if len(landmarks) == 3 else {})


def set_positions(info: mne.Info, montage: mne.channels.DigMontage) -> None:
    """Give the EEG channels of `info` these positions, matched by name. Others lose theirs."""
    if montage.get_positions()["nasion"] is not None:
        montage = mne.channels.transform_to_head(montage)
    positions = {canonical(name): p for name, p in montage.get_positions()["ch_pos"].items()}
    eeg = [info["chs"][row] for row in mne.pick_types(info, eeg=True, exclude=[])]
    require(
        any(canonical(channel["ch_name"]) in positions for channel in eeg),
        "electrodes= names none of the recording's channels; it starts with "
        f"{montage.ch_names[0]!r}",
    )
    for channel in eeg:
        channel["loc"][:3] = positions.get(canonical(channel["ch_name"]), np.nan)


def _read_elc(path: Path) -> Positions:
    # MNE's reader needs one label a line; ASA and FieldTrip also write them all on one.
    before, _, labels = read_text(path).partition("Labels")
    block = re.split(r"^Positions\s*$", before, flags=re.MULTILINE)[1]
    rows = [line.rpartition(":")[2].split() for line in block.splitlines()]
    points = np.array([row for row in rows if len(row) == 3 and "=" not in "".join(row)], float)
    names = re.split(r"\s*[\t\r\n]\s*", labels.strip())
    names = names if len(names) >= len(points) else labels.split()
    return dict(zip(names[: len(points)], points, strict=True))


def _read_mat(path: Path) -> Positions:
    variables = read_variables(path)
    points = find_field(variables, ("elecpos", "chanpos", "pos"))
    if points is None:  # EEGLAB's chanlocs, with x to the nose and y to the left
        x, y, z = (np.array(find_field(variables, (axis,)), float) for axis in "xyz")
        points = np.stack([-y, x, z], 1)
    return dict(zip(as_names(find_field(variables, NAME_FIELDS)), points, strict=True))


def _read_text(path: Path) -> Positions:
    values, columns, names = read_table(path)
    lowered = [name.lower() for name in columns or []]
    axes = [lowered.index(axis) for axis in "xyz"] if {*"xyz"} <= {*lowered} else [0, 1, 2]
    require(names and values.shape[1] >= 3, f"{path} must have the columns name, x, y, z")
    return dict(zip(names or [], values[:, axes], strict=True))
