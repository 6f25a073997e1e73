"""Lead fields that are not MNE's: FieldTrip's, plain matrices, and region mappings."""

import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from jaxtyping import Float

from esi_jax.errors import InputError, require
from esi_jax.files import existing, reading
from esi_jax.head import geometry
from esi_jax.head.model import HeadModel
from esi_jax.head.names import canonical
from esi_jax.head.placement import standard_positions
from esi_jax.head.space import N_VERTICES, SourceSpace, cortex_regions, point_cloud
from esi_jax.recordings.arrays import (
    NAME_FIELDS,
    as_names,
    find_field,
    read_matrix,
    read_names,
    read_variables,
    structs,
)
from esi_jax.recordings.electrodes import read_electrodes
from esi_jax.recordings.inputs import File, Inputs

Gain = Float[np.ndarray, "channels sources orientations"]


def read_lead_field(
    path: Path, inputs: Inputs, recorded: list[str] | None, notes: list[str]
) -> HeadModel:
    """A head whose channels are all EEG until a recording says otherwise."""
    variables = read_variables(path) if path.suffix.lower() == ".mat" else {}
    grid = next((s for _, s in structs(variables) if {"leadfield", "pos"} <= set(s)), None)
    montage = read_electrodes(inputs.electrodes) if inputs.electrodes else None
    if inputs.forward_channels is not None:
        names = read_names(inputs.forward_channels, "forward_channels=")
    elif (labels := find_field(variables, NAME_FIELDS)) is not None:
        names = as_names(labels)
    elif montage or recorded:
        names = list(montage.ch_names if montage else recorded or [])
        order = "electrodes=" if montage else "the recording"
        notes.append(f"The lead field names no channels: took them in the order of {order}.")
    else:
        raise InputError(f"{path.name} names no channels; give forward_channels= or electrodes=")
    with reading(path):
        gain, space = _fieldtrip(grid, notes) if grid else _plain(path, inputs, len(names), notes)
    require(
        len(gain) == len(names), f"{path.name} has {len(gain)} channels, but {len(names)} names"
    )
    require(np.isfinite(gain).all(), f"{path.name} holds NaN or infinite values")
    notes.append("Amplitudes are in A·m only if the lead field is in V or T for each A·m.")
    sensors = _sensor_positions(names, montage, space)
    return HeadModel(gain, tuple(names), ("eeg",) * len(names), sensors, space)


def read_regions(file: File) -> tuple[SourceSpace, np.ndarray]:
    """The template's cortex in a mapping's regions, and the region number of each source."""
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
    labels = np.asarray(labels).astype(int)
    space = cortex_regions(labels)
    numbers = np.zeros(len(space.areas), int)
    numbers[space.parcels[labels >= 0]] = np.unique(labels[labels >= 0], return_inverse=True)[1]
    return space, numbers


def read_connectome(file: File, regions: File | None) -> Float[np.ndarray, "regions regions"]:
    """A matrix, or The Virtual Brain's zip. With `regions`, row i is the mapping's i-th region."""
    path = existing(file, "connectome")
    if path.suffix.lower() == ".zip":
        with reading(path), zipfile.ZipFile(path) as archive:
            member = next(m for m in archive.infolist() if m.filename.endswith("weights.txt"))
            require(member.file_size < 2e9, f"the weights in {path.name} unpack to over 2 GB")
            weights = np.loadtxt(archive.open(member))
    else:
        weights = np.array(read_matrix(path, "connectome", ["weights"]).values, float)
    require(weights.shape == weights.shape[::-1], f"the connectome is {weights.shape}, not square")
    if regions is None:
        return weights
    numbers = read_regions(regions)[1]
    require(
        len(weights) >= len(numbers),
        f"the connectome has {len(weights)} regions, the mapping {len(numbers)}",
    )
    return weights[np.ix_(numbers, numbers)]


def _fieldtrip(grid: Mapping[str, Any], notes: list[str]) -> tuple[Gain, SourceSpace]:
    inside = [row for row, field in enumerate(grid["leadfield"]) if np.size(field)]
    fields = [np.asarray(grid["leadfield"][row], float) for row in inside]
    gain = np.stack([field.reshape(len(field), -1) for field in fields], 1)
    require(
        gain.shape[2] in (1, 3),
        "the lead field has two orientations; use cfg.reducerank with backproject",
    )
    return gain, point_cloud(_in_mm(np.asarray(grid["pos"])[inside], notes), "", "discrete")


def _plain(
    path: Path, inputs: Inputs, n_channels: int, notes: list[str]
) -> tuple[Gain, SourceSpace]:
    gain = read_matrix(path, "forward", ["leadfield", "fwd", "gain"]).values
    inputs.require_memory(gain.size * 8 * 4, path.name, "use fewer sources")
    require(
        gain.shape[:2].count(n_channels) == 1,
        f"{path.name} is {' × '.join(map(str, gain.shape))}: one of its first two sizes must be "
        "the "
        f"{n_channels} channels; give forward_channels= in its order",
    )
    gain = np.array(gain if len(gain) == n_channels else gain.swapaxes(0, 1), float).reshape(
        n_channels, -1
    )
    if inputs.regions:
        space, numbers = read_regions(inputs.regions)
        require(
            gain.shape[1] == len(numbers),
            f"{path.name} has {gain.shape[1]} sources, regions= {len(numbers)}",
        )
        # Its columns are taken as the field of each region's whole moment.
        return (gain[:, numbers] * space.moments)[..., None], space
    require(
        inputs.source_positions,
        f"{path.name} is a plain matrix; give source_positions= or regions=",
    )
    table = read_matrix(
        inputs.source_positions or "", "source_positions=", ["pos", "positions"]
    ).values
    table = table.T if len(table) in (3, 6) else table
    require(
        gain.shape[1] in (len(table), 3 * len(table)) and table.shape[1] >= 3,
        f"{path.name} has {gain.shape[1]} columns, which is not one or three for each of the "
        f"{len(table)} rows (x, y, z) of source_positions=",
    )
    space = point_cloud(_in_mm(np.array(table[:, :3], float), notes), "", "discrete")
    if table.shape[1] == 6 and gain.shape[1] == len(table):
        space = replace(space, normals=geometry.unit(np.array(table[:, 3:], float)))
    return gain.reshape(n_channels, len(table), -1), space


def _in_mm(points: geometry.Points, notes: list[str]) -> geometry.Points:
    """Only one of the units gives the sources the size of a brain."""
    extent = np.ptp(points, axis=0).max()
    units = {
        name: mm for name, mm in {"m": 1000, "cm": 10, "mm": 1}.items() if 30 < extent * mm < 300
    }
    require(units, f"the sources span {extent:.3g}, which is no brain in m, cm or mm")
    name, scale = units.popitem()
    notes.append(f"Source positions are in {name}, judging by their extent.")
    return points * scale


def _sensor_positions(names: list[str], montage: Any, space: SourceSpace) -> geometry.Points:
    """For figures and depths only: the lead field already holds the physics."""
    nowhere = np.full(3, np.nan)
    given = montage.get_positions()["ch_pos"] if montage else {}
    known = {canonical(name): point for name, point in given.items()}
    points = np.array([known.get(canonical(name), nowhere) for name in names])
    centre = (space.positions.min(0) + space.positions.max(0)) / 2
    if np.isfinite(points).all() and not space.pooled:
        points = _in_mm(points, [])
        if np.linalg.norm(geometry.fit_sphere(points)[0] - centre) < 50:
            return points
    standard = 1000 * np.array(
        [standard_positions().get(canonical(name), nowhere) for name in names]
    )
    return standard if space.pooled else standard + centre - (0, -18, 15)
