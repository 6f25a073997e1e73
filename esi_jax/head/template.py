"""Head models on the fsaverage template, with lead fields from MNE's BEM."""

import logging
from dataclasses import replace

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import Transform, apply_trans

from esi_jax.errors import require, require_choice, require_number
from esi_jax.files import cached_arrays, fingerprint
from esi_jax.head import anatomy, geometry, placement
from esi_jax.head.geometry import Points
from esi_jax.head.model import TYPICAL_NOISE, HeadModel
from esi_jax.head.space import SourceSpace, brain_grid, cortex_parcels

log = logging.getLogger(__name__)


def template_sensors(montage: str | list[str] | None, system: str | None, meg: str) -> mne.Info:
    """An EEG montage, an MEG system's sensors, or both, placed on the template."""
    require(montage or system, "a head needs sensors: set head.montage, head.system or both")
    require_choice("head.meg", meg, ["all", "mag", "grad"])
    infos = [placement.montage_info(montage)] if montage else []
    if system:
        helmet = placement.helmet_info(system)
        picks = mne.pick_types(helmet, meg=meg == "all" or meg, ref_meg=False)
        require(len(picks), f"the {system} system has no {meg} sensors; set head.meg=all")
        infos.insert(0, mne.pick_info(helmet, picks))
    placed = [placement.place_on_template(info)[0] for info in infos]
    first, *others = [
        mne.io.RawArray(np.zeros((len(i.ch_names), 1)), i, verbose="error") for i in placed
    ]
    return first.add_channels(others, force_update_info=True).info if others else first.info


def cortex_head(
    montage: str | list[str] | None,
    system: str | None,
    meg: str,
    n_sources: int,
    mesh_seed: int,
    skull_conductivity: float,
    true_skull_conductivity: float | None,
    sensors: mne.Info | None = None,
) -> HeadModel:
    """The template's cortex in `n_sources` parcels, each oriented along the surface.

    Args:
        montage: One of MNE's built-in montages, a list of 10-05 names, or `None` for no EEG.
        system: `neuromag`, `ctf151`, `ctf275`, or `None` for no MEG.
        meg: Which of the system's sensors to use: `all`, `mag` or `grad`.
        n_sources: From 2 to all 20,484 vertices.
        mesh_seed: Picks one of many parcellations of that size.
        skull_conductivity: In S/m, as the methods assume it.
        true_skull_conductivity: The one that generates simulated data, if it differs.
        sensors: A recording's sensors, already placed, instead of `montage` and `system`.
    """
    space = cortex_parcels(n_sources, mesh_seed)
    sensors = sensors or template_sensors(montage, system, meg)
    model = template_head(sensors, space, skull_conductivity)
    if true_skull_conductivity is None:
        return model
    return replace(model, truth=template_head(sensors, space, true_skull_conductivity))


def volume_head(
    montage: str | list[str] | None,
    system: str | None,
    meg: str,
    spacing_mm: float,
    true_spacing_mm: float | None,
    skull_conductivity: float,
    sensors: mne.Info | None = None,
) -> HeadModel:
    """A grid through the template's whole brain, with free orientations.

    Simulated sources lie on a finer grid when `true_spacing_mm` is given. The other arguments
    are those of `cortex_head`.
    """
    space = brain_grid(spacing_mm)
    sensors = sensors or template_sensors(montage, system, meg)
    model = template_head(sensors, space, skull_conductivity)
    if true_spacing_mm is None:
        return model
    fine = template_head(sensors, brain_grid(true_spacing_mm), skull_conductivity)
    return replace(model, truth=fine)


def template_head(sensors: mne.Info, space: SourceSpace, skull_conductivity: float) -> HeadModel:
    """The head model of sensors placed on the template, and sources inside it."""
    require_number("head.skull_conductivity", skull_conductivity, 1e-4, 1)
    types = np.array(sensors.get_channel_types())
    rows = np.flatnonzero(np.isin(types, list(TYPICAL_NOISE)))
    positions = placement.locations(sensors)
    gain = np.zeros((len(types), len(space.areas), 1 if space.pooled else 3))
    for is_eeg in (True, False):
        part = rows[(types[rows] == "eeg") == is_eeg]
        if not part.size:
            continue
        gain[part] = _gain(sensors, part, space, skull_conductivity if is_eeg else None)
        if not is_eeg:
            positions[part] = apply_trans(sensors["dev_head_t"], positions[part])
    names = tuple(sensors.ch_names)
    return HeadModel(gain, names, tuple(types.tolist()), positions * 1000, space).pick(
        rows.tolist()
    )


def _gain(
    sensors: mne.Info, rows: np.ndarray, space: SourceSpace, skull_conductivity: float | None
) -> Float[np.ndarray, "channels sources orientations"]:
    """The gain of all EEG channels or, with no skull conductivity, of all MEG channels."""
    is_eeg, on_cortex = skull_conductivity is not None, space.pooled
    points = anatomy.cortex().points if on_cortex else space.positions
    channels = [sensors["chs"][row] for row in rows]
    # Sorted by position, so that a recording with its channels reordered finds the same entry.
    layout = np.nan_to_num([[*c["loc"], c["coil_type"]] for c in channels]).round(6) + 0.0
    order = np.lexsort(layout.T)
    setting = [skull_conductivity] if is_eeg else sensors["dev_head_t"]["trans"].round(6)

    def compute() -> dict[str, np.ndarray]:
        log.info("Computing the lead field of %d sensors, once for this user", len(rows))
        gain = _bem_gain(sensors, points, skull_conductivity)[order]
        if on_cortex:
            _, normals = geometry.areas_and_normals(*anatomy.cortex())
            gain = np.einsum("cso,so->cs", gain, normals)
        return {"gain": gain.astype(np.float32)}

    key = fingerprint(layout[order], setting, points)
    gain = cached_arrays(f"gain-{key}", compute)["gain"].astype(float)[np.argsort(order)]
    return (gain @ space.pooling())[..., None] if on_cortex else gain


def _bem_gain(
    sensors: mne.Info, points: Points, skull_conductivity: float | None
) -> Float[np.ndarray, "channels sources 3"]:
    is_eeg = skull_conductivity is not None
    dipoles = {"rr": points / 1000, "nn": np.tile([0.0, 0.0, 1.0], (len(points), 1))}
    with mne.use_log_level("error"):
        forward = mne.make_forward_solution(
            sensors,
            Transform("head", "mri"),
            mne.setup_volume_source_space(pos=dipoles),
            anatomy.conductor(skull_conductivity),
            meg=not is_eeg,
            eeg=is_eeg,
        )
    return forward["sol"]["data"].reshape(-1, len(points), 3)
