"""Put a recording's sensors on the template head."""

import functools
import shutil
import tempfile
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import Transform, apply_trans
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from esi_jax.errors import require, require_choice, some
from esi_jax.head import anatomy
from esi_jax.head.geometry import Points, fit_sphere
from esi_jax.head.names import canonical

MEG_SYSTEMS = ("neuromag", "ctf151", "ctf275")
HELMET_GAP_MM = 15.0
FARTHEST_ELECTRODE_MM = 30.0
FARTHEST_HELMET_MM = 80.0


@functools.cache
def standard_positions() -> dict[str, Float[np.ndarray, "3"]]:
    """The 10-05 electrodes on fsaverage's scalp, in metres, under their canonical names."""
    positions: dict[str, np.ndarray] = {}
    # The second montage adds what the first lacks, such as the mastoids and ear lobes.
    for montage in ("fsaverage_1005", "colin27_1005"):
        layout = mne.channels.make_standard_montage(montage).get_positions()
        for name, position in layout["ch_pos"].items():
            positions.setdefault(canonical(name), position)
    return positions


def montage_info(montage: str | list[str]) -> mne.Info:
    """The electrodes of one of MNE's built-in montages, or a list of 10-05 names."""
    if not isinstance(montage, str):
        unknown = [
            str(name) for name in montage if canonical(str(name)) not in standard_positions()
        ]
        require(not unknown, f"head.montage has names outside the 10-05 system: {some(unknown)}")
        return mne.create_info(list(montage), 1000.0, "eeg")
    montage = montage.replace("standard_", "colin27_")  # MNE's former name
    require_choice("head.montage", montage, mne.channels.get_builtin_montages())
    layout = mne.channels.make_standard_montage(montage)
    # Some montages list one electrode under both its old and its new name.
    names = list({canonical(name): name for name in reversed(layout.ch_names)}.values())[::-1]
    info = mne.create_info(names, 1000.0, "eeg")
    if not all(canonical(name) in standard_positions() for name in names):
        info.set_montage(layout, verbose="error")
    return info


def helmet_info(system: str) -> mne.Info:
    """A vendor's whole-head array, lowered onto the template until 15 mm from its scalp."""
    require_choice("head.system", system, MEG_SYSTEMS)
    info = mne.channels.read_meg_canonical_info(system, verbose="error")
    sensors = locations(info) * 1000
    scalp = KDTree(apply_trans(np.linalg.inv(anatomy.head_to_mri()), anatomy.scalp().points / 1000))
    shifts = np.array([(0, y, z) for y in range(-20, 41, 2) for z in range(0, 101, 2)])
    gaps = 1000 * scalp.query((sensors + shifts[:, None]) / 1000)[0]
    clearance = np.minimum(gaps.min(1), HELMET_GAP_MM)
    best = np.lexsort((gaps.mean(1), -clearance))[0]
    device_to_head = np.eye(4)
    device_to_head[:3, 3] = shifts[best] / 1000
    info["dev_head_t"] = Transform("meg", "head", device_to_head)
    return info


def locations(info: mne.Info) -> Points:
    """Each channel's position as stored, NaN where it has none."""
    points = np.array([channel["loc"][:3] for channel in info["chs"]], float)
    points[~points.any(1)] = np.nan
    return points


def place_on_template(info: mne.Info) -> tuple[mne.Info, list[str]]:
    """A copy of `info` whose head frame is fsaverage's MRI frame, and notes on how it got there.

    Electrodes that cannot be placed are left out.
    """
    info = info.copy()
    types = np.array(info.get_channel_types())
    eeg, meg = np.flatnonzero(types == "eeg"), np.flatnonzero(np.isin(types, ["mag", "grad"]))
    notes, electrodes = [], np.zeros((0, 3))
    head_frame = functools.cache(lambda: _coregister(info))
    if eeg.size:
        names = [info.ch_names[row] for row in eeg]
        points, note = _place_by_name(names, locations(info)[eeg])
        if points is None:
            transform, scale, note = head_frame()
            points = apply_trans(transform, _in_metres(locations(info)[eeg])) / scale
        _require_near_scalp(points, FARTHEST_ELECTRODE_MM, "electrodes")
        notes.append(f"Electrodes: {note}.")
        electrodes = points
    if meg.size:
        require(info["dev_head_t"], "the MEG recording has no device-to-head transform")
        transform, _, note = head_frame()
        info["dev_head_t"] = Transform("meg", "head", transform @ info["dev_head_t"]["trans"])
        helmet = apply_trans(info["dev_head_t"], locations(info)[meg])
        _require_near_scalp(helmet, FARTHEST_HELMET_MM, "MEG sensors")
        notes.append(f"MEG sensors: {note}.")
    for row, point in zip(eeg, electrodes, strict=True):
        # Clearing the rest drops any reference electrode: the average reference replaces it.
        info["chs"][row]["loc"][:] = np.concatenate([point, np.zeros(9)])
    unplaced = eeg[np.isnan(electrodes).any(1)]
    if unplaced.size:
        dropped = ", ".join(info.ch_names[row] for row in unplaced)
        notes.append(f"Dropped, no known position: {dropped}.")
    return mne.pick_info(info, np.setdiff1d(np.arange(len(types)), unplaced)), notes


def _place_by_name(names: list[str], points: Points) -> tuple[Points | None, str]:
    """Place electrodes through their 10-05 names; `None` if only their positions can do it."""
    nowhere = np.full(3, np.nan)
    standard = np.array([standard_positions().get(canonical(name), nowhere) for name in names])
    named, located = np.isfinite(standard).all(1), np.isfinite(points).all(1)
    if located.mean() < 0.5:
        unknown = [name for name, known in zip(names, named, strict=True) if not known]
        require(
            named.mean() >= 0.5,
            f"the electrodes have no positions, and names outside the 10-05 system "
            f"({some(unknown)}); give electrodes= a montage name or a position file",
        )
        return standard, "standard 10-05 positions, by name"
    both = named & located
    if both.sum() < max(4, 0.8 * located.sum()):
        return None, ""
    own = points - points[both].mean(0)
    target = standard[both] - standard[both].mean(0)
    rotation, _ = Rotation.align_vectors(target, own[both])
    fitted = rotation.apply(own) * np.linalg.norm(target) / np.linalg.norm(own[both])
    misfit = 1000 * np.median(np.linalg.norm(fitted[both] - target, axis=1))
    require(
        misfit < FARTHEST_ELECTRODE_MM,
        f"the electrode positions lie {misfit:.0f} mm from where their names belong (mirrored, or "
        "in another order?); correct them, or give electrodes= a montage name",
    )
    placed = np.where(located[:, None], fitted + standard[both].mean(0), standard)
    return placed, f"own positions, fitted to the template by their names ({misfit:.0f} mm apart)"


def _in_metres(points: Points) -> Points:
    """Rescale positions given in cm or mm: only one of the units makes a head of them."""
    _, radius = fit_sphere(points[np.isfinite(points).all(1)])
    units = [unit for unit in (1, 0.01, 0.001) if 0.04 < radius * unit < 0.15]
    require(units, f"the electrodes span a radius of {radius:.3g}, which is no head in m, cm or mm")
    return points * units[0]


def _coregister(info: mne.Info) -> tuple[Float[np.ndarray, "4 4"], float, str]:
    """The head-to-template transform, the head's size relative to the template's, and a note."""
    digitised = info["dig"] or []
    n_fiducials = sum(
        point["kind"] == mne.io.constants.FIFF.FIFFV_POINT_CARDINAL for point in digitised
    )
    in_metres = all(np.linalg.norm(np.nan_to_num(point["r"])) < 0.3 for point in digitised)
    if n_fiducials < 3 or len(digitised) < 20 or not in_metres:
        return anatomy.head_to_mri(), 1.0, "own positions, with their fiducials on the template's"
    with tempfile.TemporaryDirectory() as subjects_dir:
        shutil.copytree(anatomy.FSAVERAGE, Path(subjects_dir, "fsaverage", "bem"))
        with mne.use_log_level("error"):
            fit = mne.coreg.Coregistration(info, "fsaverage", subjects_dir, fiducials="auto")
            fit.set_scale_mode("uniform").fit_fiducials().fit_icp(nasion_weight=2.0)
    note = "own positions, with the fiducials and head shape fitted to the template's scalp"
    return fit.trans["trans"], float(fit.scale[0]), note


def _require_near_scalp(points: Points, limit_mm: float, what: str) -> None:
    placed = 1000 * points[np.isfinite(points).all(1)]
    gap = np.median(KDTree(anatomy.scalp().points).query(placed)[0])
    require(
        gap < limit_mm,
        f"the {what} lie {gap:.0f} mm from the template's scalp; check their coordinate frame, "
        "or give forward=",
    )
