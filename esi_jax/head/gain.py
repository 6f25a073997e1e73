"""The lead field of sensors on the template, computed once for each user."""

import logging
from collections.abc import Sequence

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import Transform

from esi_jax.head import anatomy, bem, geometry
from esi_jax.head.forward import solve_forward
from esi_jax.head.geometry import Points
from esi_jax.head.layouts import locations
from esi_jax.head.names import rows_of
from esi_jax.head.placement import Placement
from esi_jax.head.space import SourceSpace
from esi_jax.support.cache import cached_arrays
from esi_jax.support.files import fingerprint

log = logging.getLogger(__name__)


def cached_gain(
    placement: Placement,
    rows: np.ndarray,
    space: SourceSpace,
    on_cortex: bool,
    skull_conductivity: float | None,
) -> Float[np.ndarray, "channels sources orientations"]:
    """The gain of all EEG channels or, with no skull conductivity, of all MEG channels."""
    sensors, shape = placement.sensors, placement.shape
    points = shape(anatomy.cortex().points if on_cortex else space.positions)
    names = [sensors.ch_names[row] for row in rows]
    described = _describe(sensors, names, is_eeg=skull_conductivity is not None)
    # Sorted, so that a recording with its channels reordered or renamed finds the same entry.
    order = np.lexsort(described.T)

    def compute() -> dict[str, np.ndarray]:
        log.info("Computing the lead field of %d sensors, once for this user", len(rows))
        gain = _bem_gain(placement, names, points, skull_conductivity)[order]
        if on_cortex:
            _, normals = geometry.areas_and_normals(points, anatomy.cortex().triangles)
            gain = np.einsum("cso,so->cs", gain, normals)
        return {"gain": gain.astype(np.float32)}

    conductor = [float(skull_conductivity or 0), *shape.scales, *shape.bulges]
    settings = (described[order], np.round(conductor, 7) + 0.0, points.round(3) + 0.0)
    key = fingerprint(*settings, on_cortex, mne.__version__)
    gain = cached_arrays(f"gain-{key}", compute)["gain"].astype(float)[np.argsort(order)]
    return (gain @ space.pooling())[..., None] if on_cortex else gain * space.moments[:, None]


def _describe(sensors: mne.Info, names: list[str], is_eeg: bool) -> Float[np.ndarray, "channels _"]:
    """For each channel, all that its row of the gain depends on beside the head."""

    def coils(wanted: Sequence[str]) -> np.ndarray:
        channels = [sensors["chs"][row] for row in rows_of(wanted, sensors.ch_names)]
        return np.nan_to_num([[*c["loc"], c["coil_type"], c["coord_frame"]] for c in channels])

    columns, shared = [coils(names)], [] if is_eeg else [sensors["dev_head_t"]["trans"].ravel()]
    # A compensated CTF channel is a mix of its own coil and the reference coils.
    for compensation in [] if is_eeg else sensors["comps"]:
        matrix = compensation["data"]
        weights = dict(zip(matrix["row_names"], matrix["data"], strict=True))
        columns.append(np.array([weights.get(name, 0 * matrix["data"][0]) for name in names]))
        present = [name for name in matrix["col_names"] if name in sensors.ch_names]
        shared += [[compensation["kind"]], coils(present).ravel()]
    columns += [np.tile(values, (len(names), 1)) for values in shared]
    return np.hstack(columns).round(6) + 0.0


def _bem_gain(
    placement: Placement, names: list[str], points: Points, skull_conductivity: float | None
) -> Float[np.ndarray, "channels sources 3"]:
    is_eeg, shape = skull_conductivity is not None, placement.shape
    meshes = {name: m._replace(points=shape(m.points)) for name, m in anatomy.layers().items()}
    if skull_conductivity is not None and not shape.is_template:
        electrodes = 1000 * locations(placement.sensors)[rows_of(names, placement.sensors.ch_names)]
        head = bem.boundaries(list(meshes.values()))
        return bem.eeg_gain(head, skull_conductivity, electrodes, points)
    conductor = anatomy.conductor(skull_conductivity, None if shape.is_template else meshes)
    return mne_gain(placement.sensors, names, points, conductor, is_eeg)


def mne_gain(
    sensors: mne.Info,
    names: Sequence[str],
    points: Points,
    conductor: mne.bem.ConductorModel,
    is_eeg: bool,
) -> Float[np.ndarray, "channels sources 3"]:
    """Of sensors whose head frame is the conductor's."""
    dipoles = {"rr": points / 1000, "nn": np.tile([0.0, 0.0, 1.0], (len(points), 1))}
    src = mne.setup_volume_source_space(pos=dipoles, verbose="error")
    forward = solve_forward(
        sensors, Transform("head", "mri"), src, conductor, meg=not is_eeg, eeg=is_eeg
    )
    gain = forward["sol"]["data"][rows_of(names, forward["sol"]["row_names"])]
    return gain.reshape(len(names), len(points), 3)
