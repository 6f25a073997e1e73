"""Electrode positions, from a file, a montage or the recording itself."""

import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from esi_jax.head.geometry import Points
from esi_jax.head.layouts import Positions, builtin_montage, locations
from esi_jax.head.names import canonical, is_site
from esi_jax.recordings.formats import digitisers
from esi_jax.recordings.formats.arrays import NAME_FIELDS, as_names, find_field, read_variables
from esi_jax.recordings.formats.tables import TEXT_SUFFIXES, columns_named, read_table
from esi_jax.recordings.formats.text import read_text
from esi_jax.support.errors import require, some
from esi_jax.support.files import existing, reading

METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
_FIDUCIALS = (
    ("LPA", "FIDT9", "SPMLPA", "LEFT", "LEFTEAR"),
    ("NASION", "NAS", "NZ", "FIDNZ", "SPMNAS"),
    ("RPA", "FIDT10", "SPMRPA", "RIGHT", "RIGHTEAR"),
)
# The names that BIDS and FieldTrip give to frames, by how they start.
_SYSTEMS = {
    "head": ("captrak", "neuromag", "elekta", "chietiitab", "itab", "ras", "head"),
    "ctf": ("ctf", "eeglab", "4d", "bti", "als", "kit", "yokogawa"),
    "mni": ("mni", "fsaverage", "icbm", "spm", "ixi", "acpc", "tal"),
}
# Formats that give angles, which MNE puts on its own axes.
_ANGLE_SUFFIXES = (".loc", ".locs", ".eloc", ".csd", ".bvef", ".txt")


class Electrodes(NamedTuple):
    """Positions as their source gives them, in its own unit.

    Attributes:
        fiducials: The left ear, the nasion and the right ear, if they were measured.
        frame: `head`, `ctf` or `mni`, if the source says.
    """

    positions: Positions
    fiducials: Points | None = None
    frame: str | None = None

    @property
    def names(self) -> list[str]:
        """Of the electrodes in their order, without any fiducials among them."""
        return [n for n in self.positions if not any(canonical(n) in f for f in _FIDUCIALS)]


def frame_named(system: object) -> str | None:
    name = str(system).lower()
    return next((frame for frame, starts in _SYSTEMS.items() if name.startswith(starts)), None)


def read_electrodes(source: Any) -> Electrodes:
    """From a file, the name of one of MNE's montages, or an MNE `DigMontage`."""
    if isinstance(source, mne.channels.DigMontage):
        return _from_montage(source)
    require(
        isinstance(source, str | os.PathLike),
        f"electrodes must be a file, a montage's name or a DigMontage, got {type(source).__name__}",
    )
    if builtin := builtin_montage(source):
        return _from_montage(mne.channels.make_standard_montage(builtin))
    path = existing(source, "electrodes= is no built-in montage, and the file was")
    with reading(path), mne.use_log_level("error"):
        return _with_sidecar(_read(path), path)


def recorded_electrodes(info: mne.Info) -> Electrodes:
    """Those in a recording. Once it has a digitisation, MNE holds them to be in its head frame."""
    eeg, points = mne.pick_types(info, eeg=True, exclude=[]), locations(info)
    positions = {info.ch_names[row]: points[row] for row in eeg}
    return Electrodes(positions, recorded_fiducials(info), "head" if info["dig"] else None)


def recorded_fiducials(info: mne.Info) -> Points | None:
    points = digitised_points(info, FIFF.FIFFV_POINT_CARDINAL)
    idents = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    return _measured([next((r for ident, r in points if ident == i), None) for i in idents])


def digitised_points(info: mne.Info, kind: int) -> list[tuple[int, np.ndarray]]:
    """The number and the position of each. A file may also hold points in other frames."""
    return [
        (point["ident"], np.array(point["r"], float))
        for point in info["dig"] or []
        if point["kind"] == kind
        and point["coord_frame"] == FIFF.FIFFV_COORD_HEAD
        and np.isfinite(point["r"]).all()
    ]


def _measured(fiducials: list[Any]) -> Points | None:
    if any(point is None for point in fiducials):
        return None
    points = np.array(fiducials, float)
    radius = np.linalg.norm(points[0])
    # For a montage without any, MNE makes up three on its axes, all at one distance.
    made_up = np.allclose(points, radius * np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]]), atol=1e-6)
    spanned = np.linalg.norm(np.cross(*(points[1:] - points[0]))) > 0.1 * np.ptp(points) ** 2
    return points if spanned and not made_up else None


def _from_montage(montage: mne.channels.DigMontage) -> Electrodes:
    held = montage.get_positions()
    fiducials = _measured([held[name] for name in ("lpa", "nasion", "rpa")])
    return Electrodes(dict(held["ch_pos"] or {}), fiducials, frame_named(held["coord_frame"]))


def fiducials_among(positions: dict[str, Any]) -> Points | None:
    known = {canonical(name): point for name, point in positions.items()}
    return _measured([next((known[s] for s in names if s in known), None) for names in _FIDUCIALS])


def _read(path: Path) -> Electrodes:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    mnes_own = {
        ".fif": mne.channels.read_dig_fif,
        ".bvct": mne.channels.read_dig_captrak,
        ".xml": mne.channels.read_dig_egi,
        ".hpts": mne.channels.read_dig_hpts,
    }
    if suffix in mnes_own:
        return _from_montage(mnes_own[suffix](path))
    frame = None
    if suffix == ".mat":
        positions, frame = _read_mat(path)
    elif suffix == ".elp":
        positions, frame = digitisers.read_elp(path)
    elif suffix in (".dat", ".pos"):
        positions = digitisers.read_dat(path) if suffix == ".dat" else digitisers.read_pos(path)
    elif suffix == ".elc":
        positions = _read_elc(path)
    elif suffix in (*TEXT_SUFFIXES, ".sfp", ".ced") and not _holds_angles(path):
        positions, frame = _read_text(path), "ctf" if suffix == ".ced" else None
    elif suffix in _ANGLE_SUFFIXES:
        return _from_montage(mne.channels.read_custom_montage(path))._replace(frame="head")
    else:
        return _from_montage(mne.channels.read_custom_montage(path, head_size=None))
    return Electrodes(positions, fiducials_among(positions), frame)


def _holds_angles(path: Path) -> bool:
    return read_text(path).lower().split()[1:3] == ["theta", "phi"] and path.suffix == ".txt"


def _with_sidecar(electrodes: Electrodes, path: Path) -> Electrodes:
    """Add what a BIDS `coordsystem.json`, or a `space-` in the file's name, says."""
    if not path.stem.endswith("electrodes"):
        return electrodes
    space = re.search(r"space-([^_]+)", path.name)
    stated: dict[str, Any] = {"EEGCoordinateSystem": space and space[1]}
    # A sidecar serves every file that has its entities, and the one with the most is the nearest.
    entities = set(path.stem.split("_")) | {"coordsystem"}
    sidecars = [
        s for s in path.parent.glob("*coordsystem.json") if {*s.stem.split("_")} <= entities
    ]
    for sidecar in sorted(sidecars, key=lambda file: len(file.stem))[-1:]:
        with reading(sidecar):
            stated |= json.loads(read_text(sidecar))
    system = stated["EEGCoordinateSystem"]
    fiducials = fiducials_among(stated.get("AnatomicalLandmarkCoordinates") or {})
    if stated.get("AnatomicalLandmarkCoordinateSystem", system) != system:
        fiducials = None
    units = [str(stated.get(f"{of}CoordinateUnits")) for of in ("AnatomicalLandmark", "EEG")]
    if fiducials is not None and all(unit in METRES for unit in units):
        fiducials = fiducials * METRES[units[0]] / METRES[units[1]]
    own = electrodes.fiducials
    return Electrodes(electrodes.positions, fiducials if own is None else own, frame_named(system))


def _read_elc(path: Path) -> Positions:
    # MNE's reader needs one label a line; ASA and FieldTrip also write them all on one.
    before, _, labels = read_text(path).partition("Labels")
    block = re.split(r"^Positions\s*$", before, flags=re.MULTILINE)[1]
    rows = [line.rpartition(":")[2].split() for line in block.splitlines()]
    points = np.array([row for row in rows if len(row) == 3 and "=" not in "".join(row)], float)
    names = re.split(r"\s*[\t\r\n]\s*", labels.strip())
    names = names if len(names) >= len(points) else labels.split()
    return dict(zip(names[: len(points)], points, strict=True))


def _read_mat(path: Path) -> tuple[Positions, str | None]:
    variables = read_variables(path)
    if isinstance(channels := variables.get("Channel"), dict) and {"Name", "Loc"} <= set(channels):
        return digitisers.brainstorm_channels(channels), "ctf"
    points = find_field(variables, ("elecpos", "chanpos", "pos"))
    require(
        find_field(variables, NAME_FIELDS) is not None
        and (points is not None or all(find_field(variables, (a,)) is not None for a in "xyz")),
        f"{path.name} holds no named positions: FieldTrip's elec, EEGLAB's chanlocs or "
        "Brainstorm's Channel",
    )
    frame = frame_named(find_field(variables, ("coordsys",)))
    if points is None:  # EEGLAB's chanlocs, in which a channel may have no position
        axes = [[v if np.size(v) else np.nan for v in find_field(variables, (a,))] for a in "xyz"]
        points, frame = np.array(axes, float).T, "ctf"
    return dict(zip(as_names(find_field(variables, NAME_FIELDS)), points, strict=True)), frame


def _read_text(path: Path) -> Positions:
    table = read_table(path)
    points = columns_named(table, "xyz")
    empty = (
        []
        if points is None
        else [a for a, x in zip("xyz", points.T, strict=True) if np.isnan(x).all()]
    )
    require(not empty, f"{path} has no value in its column {some(empty)}")
    if points is None:
        points = table.values[:, np.isfinite(table.values).any(0)]
        points = points if table.column_names else points[:, :3]
    require(
        table.row_names and points.shape[1] == 3,
        f"{path} must have a column of names, and three headed x, y and z",
    )
    names = table.row_names or []
    twice = [name for name in names if names.count(name) > 1 and is_site(name)]
    require(not twice, f"{path} lists {some(sorted(set(twice)))} more than once")
    return dict(zip(names, points, strict=True))
