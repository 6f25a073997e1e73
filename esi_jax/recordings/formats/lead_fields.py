"""Lead fields from FieldTrip and Brainstorm, plain matrices, and region mappings."""

import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from jaxtyping import Float

from esi_jax.head import geometry
from esi_jax.head.layouts import look_up, standard_positions
from esi_jax.head.model import HeadModel
from esi_jax.head.names import is_site
from esi_jax.head.space import N_VERTICES, SourceSpace, cortex_regions, point_cloud
from esi_jax.recordings.formats.arrays import (
    NAME_FIELDS,
    as_names,
    find_field,
    read_matrix,
    read_variables,
    renamed,
    structs,
)
from esi_jax.recordings.formats.gain_layout import Gain, by_source, channels_first
from esi_jax.recordings.formats.tables import Table, columns_named
from esi_jax.recordings.options import File, HeadOptions
from esi_jax.recordings.sensors.electrodes import Electrodes, read_electrodes
from esi_jax.support.errors import require, some
from esi_jax.support.files import existing, reading
from esi_jax.support.memory import require_memory
from esi_jax.support.notes import Notes

_GAIN_NAMES = ["leadfield", "fwd", "gain"]


def read_lead_field(
    path: Path,
    own: HeadOptions,
    electrodes: Any,
    recorded: list[str] | None,
    max_gb: float | None,
    notes: Notes,
) -> HeadModel:
    """Return a head whose channels are all EEG until a recording says otherwise."""
    variables = read_variables(path) if path.suffix.lower() == ".mat" else {}
    grid = next((s for _, s in structs(variables) if {"leadfield", "pos"} <= set(s)), None)
    model = next((s for _, s in structs(variables) if {"Gain", "GridLoc"} <= set(s)), None)
    model = None if own.source_positions or own.regions else model  # which then take its place
    cap = None if electrodes is None else read_electrodes(electrodes)
    labels = find_field(variables, NAME_FIELDS)
    names = None if labels is None else as_names(labels)
    if grid:
        own.refuse(
            "with a FieldTrip lead field, which has its own", ["source_positions", "regions"]
        )
    else:
        matrix, names = _with_names(read_matrix(path, "forward", _GAIN_NAMES), names)
        require_memory(matrix.size * 8 * 4, max_gb, path.name, "use fewer sources")
    names = renamed(names, own.forward_channels, "forward_channels=", path)
    if names is None:
        require(
            cap or recorded, f"{path.name} names no channels; give forward_channels= or electrodes="
        )
        names, order = (cap.names, "electrodes=") if cap else (recorded or [], "the recording")
        notes.add(f"The lead field names no channels: took them in the order of {order}.")
    with reading(path):
        if grid:
            gain, space = _fieldtrip(grid, notes)
        elif model:
            gain, space = _brainstorm(path, model, len(names), notes)
        else:
            gain, space = _plain(path, matrix, own, len(names), notes)
    require(
        len(gain) == len(names), f"{path.name} has {len(gain)} channels, but {len(names)} names"
    )
    if (is_blank := np.isnan(gain).all((1, 2))).any() and not is_blank.all():
        blank, names = (np.array(names)[rows].tolist() for rows in (is_blank, ~is_blank))
        notes.add(f"The lead field is NaN for {some(blank)}, which it therefore lacks.")
        gain = gain[~is_blank]
    require(np.isfinite(gain).all(), f"{path.name} holds NaN or infinite values")
    notes.add("Amplitudes are in A·m only if the lead field is in V or T for each A·m.")
    sensors = _sensor_positions(names, cap, space)
    return HeadModel(gain, tuple(names), ("eeg",) * len(names), sensors, space)


def read_regions(file: File) -> tuple[SourceSpace, np.ndarray]:
    """Return the template's cortex in a mapping's regions, and each source's number."""
    path = existing(file, "regions=")
    if path.suffix == ".annot":
        require(path.name.startswith(("lh.", "rh.")), f"{path.name} must start with lh. or rh.")
        halves = [
            existing(path.with_name(side + path.name[2:]), "annotation") for side in ("lh", "rh")
        ]
        with reading(path):
            left, right = (nibabel.freesurfer.read_annot(half)[0] for half in halves)
        labels = np.concatenate([left, np.where(right < 0, -1, right + left.max() + 1)])
    else:
        labels = read_matrix(path, "regions=", ["rm", "regions"], min_ndim=1).values.ravel()
    require(
        len(labels) == N_VERTICES,
        f"regions= must label the {N_VERTICES} vertices of fsaverage5, but it has {len(labels)} "
        "values",
    )
    require(np.isfinite(labels).all(), f"{path.name} has empty cells; label such vertices -1")
    labels = np.asarray(labels).astype(int)
    space = cortex_regions(labels)
    numbers = np.zeros(len(space.areas), int)
    numbers[space.parcels[labels >= 0]] = np.unique(labels[labels >= 0], return_inverse=True)[1]
    return space, numbers


def read_connectome(file: File, regions: File | None) -> Float[np.ndarray, "regions regions"]:
    """Return a matrix, or that in The Virtual Brain's zip, in the order of any `regions`."""
    path = existing(file, "connectome")
    if path.suffix.lower() == ".zip":
        with reading(path), zipfile.ZipFile(path) as archive:
            member = next(m for m in archive.infolist() if m.filename.endswith("weights.txt"))
            require(member.file_size < 2e9, f"the weights in {path.name} unpack to over 2 GB")
            weights = np.loadtxt(archive.open(member))
    else:
        weights = np.array(read_matrix(path, "connectome", ["weights"]).values, float)
    require(np.isfinite(weights).all(), f"the connectome {path.name} has empty or NaN cells")
    require(weights.shape == weights.shape[::-1], f"the connectome is {weights.shape}, not square")
    if regions is None:
        return weights
    numbers = read_regions(regions)[1]
    require(
        len(weights) >= len(numbers),
        f"the connectome has {len(weights)} regions, the mapping {len(numbers)}",
    )
    return weights[np.ix_(numbers, numbers)]


def _fieldtrip(grid: Mapping[str, Any], notes: Notes) -> tuple[Gain, SourceSpace]:
    inside = [row for row, field in enumerate(grid["leadfield"]) if np.size(field)]
    fields = [np.asarray(grid["leadfield"][row], float) for row in inside]
    gain = np.stack([field.reshape(len(field), -1) for field in fields], 1)
    require(
        gain.shape[2] in (1, 3),
        "the lead field has two orientations; use cfg.reducerank with backproject",
    )
    return gain, point_cloud(_in_mm(np.asarray(grid["pos"])[inside], notes), "", "discrete")


def _with_names(table: Table, names: list[str] | None) -> tuple[np.ndarray, list[str] | None]:
    """Return a table's values, and the channels that its rows or its columns name."""
    sides = [side for side in (table.row_names, table.column_names) if side]
    fewest = min(table.values.shape[:2])
    sides = [side for side in sides if len(side) == fewest or any(map(is_site, side))]
    return table.values, names or max(sides, key=lambda s: sum(map(is_site, s)), default=None)


def _plain(
    path: Path, gain: np.ndarray, own: HeadOptions, n_channels: int, notes: Notes
) -> tuple[Gain, SourceSpace]:
    gain = channels_first(gain, n_channels, path.name)
    if own.regions:
        gain = gain.reshape(n_channels, -1)
        space, numbers = read_regions(own.regions)
        require(
            gain.shape[1] == len(numbers),
            f"{path.name} has {gain.shape[1]} sources, regions= {len(numbers)}",
        )
        # Its columns are taken as the field of each region's whole moment.
        return (gain[:, numbers] * space.moments)[..., None], space
    require(
        own.source_positions,
        f"{path.name} is a plain matrix; give source_positions= or regions=",
    )
    table = _source_table(own.source_positions or "")
    require(table.shape[1] >= 3, "source_positions= needs x, y and z for each source")
    return _at_positions(path, gain, table, notes)


def _brainstorm(
    path: Path, model: Mapping[str, Any], n_channels: int, notes: Notes
) -> tuple[Gain, SourceSpace]:
    gain, table = np.asarray(model["Gain"]), np.asarray(model["GridLoc"], float)
    require(
        len(gain) == n_channels,
        f"the Brainstorm head model {path.name} has a row for each of {len(gain)} channels, "
        f"of every type, and not {n_channels}; give its channel file as forward_channels=",
    )
    if np.shape(normals := model.get("GridOrient", [])) == table.shape:
        table = np.hstack([table, np.asarray(normals)])
    notes.add("Positions are in the head model's own frame; Brainstorm's x points to the nose.")
    return _at_positions(path, np.array(gain, float), table, notes)


def _at_positions(
    path: Path, gain: np.ndarray, table: Float[np.ndarray, "sources columns"], notes: Notes
) -> tuple[Gain, SourceSpace]:
    space = point_cloud(_in_mm(np.array(table[:, :3], float), notes), "", "discrete")
    if table.shape[1] == 6 and np.isfinite(table).all():
        space = replace(space, normals=geometry.unit(np.array(table[:, 3:], float)))
    return by_source(gain, space.positions, path.name, notes), space


def _source_table(file: File) -> Float[np.ndarray, "sources columns"]:
    """Return each source's x, y and z, followed by its normal if there is one."""
    table = read_matrix(file, "source_positions=", ["pos", "positions"])
    named = (columns_named(table, axes) for axes in ([*"xyz", "nx", "ny", "nz"], "xyz"))
    values = next((columns for columns in named if columns is not None), None)
    if values is None:
        values = table.values.T if len(table.values) in (3, 6) else table.values
        values = values[:, np.isfinite(values).any(0)]
        if (np.diff(values[:, 0]) == 1).all() and values.shape[1] in (4, 7):
            values = values[:, 1:]  # row numbers
    elif table.values.shape[1] == 6 and np.array_equal(values, table.values[:, :3]):
        values = table.values  # normals under other headers
    gaps = np.flatnonzero(~np.isfinite(values[:, :3]).all(1)) + 1
    require(not gaps.size, f"source_positions= lacks a value in row {some(list(map(str, gaps)))}")
    return values


def _in_mm(points: geometry.Points, notes: Notes) -> geometry.Points:
    """Return them in mm, from the one unit in which they have the size of a brain."""
    extent = np.ptp(points, axis=0).max()
    units = {
        name: mm for name, mm in {"m": 1000, "cm": 10, "mm": 1}.items() if 30 < extent * mm < 300
    }
    require(units, f"the sources span {extent:.3g}, which is no brain in m, cm or mm")
    name, scale = units.popitem()
    notes.add(f"Source positions are in {name}, judging by their extent.")
    return points * scale


def _sensor_positions(
    names: list[str], cap: Electrodes | None, space: SourceSpace
) -> geometry.Points:
    """Return positions for figures and depths alone, since the lead field holds the physics."""
    points = look_up(names, cap.positions if cap else {})
    centre = (space.positions.min(0) + space.positions.max(0)) / 2
    if np.isfinite(points).all() and not space.pooled:
        points = _in_mm(points, Notes())
        if np.linalg.norm(geometry.fit_sphere(points)[0] - centre) < 50:
            return points
    standard = 1000 * look_up(names, standard_positions())
    return standard if space.pooled else standard + centre - (0, -18, 15)
