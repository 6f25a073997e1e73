"""Standard caps and helmets: where they sit on the template, and which one a recording has."""

import functools
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import Transform, apply_trans, get_ras_to_neuromag_trans
from scipy.spatial import KDTree

from esi_jax.head import anatomy
from esi_jax.head.geometry import Affine, Points, fit_sphere, similarity
from esi_jax.head.names import canonical
from esi_jax.support.cache import cached_arrays
from esi_jax.support.errors import require, require_choice, some

Positions = dict[str, Float[np.ndarray, "3"]]
MEG_SYSTEMS = ("neuromag", "ctf151", "ctf275")
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
HELMET_GAP_MM = 15.0
NAMED_SHARE = 0.8  # of the electrodes, for their names to count as one layout's
SAME_LAYOUT_MM = 20.0
MISNAMED_MM = 30.0


class Match(NamedTuple):
    """The standard layout that a recording's electrodes follow.

    Attributes:
        targets: Each electrode's place on the template, in metres; NaN if the layout lacks it.
        standard: The positions are a montage's or lie on a sphere, so nobody measured them.
    """

    targets: Points
    standard: bool


@functools.cache
def standard_positions() -> Positions:
    """The 10-05 electrodes on fsaverage's scalp, in metres, under their canonical names."""
    positions: Positions = {}
    # The second montage adds what the first lacks, such as the mastoids and ear lobes.
    for montage in ("fsaverage_1005", "colin27_1005"):
        layout = mne.channels.make_standard_montage(montage).get_positions()
        for name, position in layout["ch_pos"].items():
            positions.setdefault(canonical(name), position)
    return positions


def look_up(names: Sequence[str], positions: Mapping[str, np.ndarray]) -> Points:
    """The position of each name, however it is spelt; NaN for unknown ones."""
    known = {canonical(name): point for name, point in positions.items()}
    return np.array([known.get(canonical(n), [np.nan] * 3) for n in names], float).reshape(-1, 3)


def locations(info: mne.Info) -> Points:
    """Each channel's position as stored, NaN where it has none."""
    points = np.array([channel["loc"][:3] for channel in info["chs"]], float).reshape(-1, 3)
    points[~points.any(1) | ~np.isfinite(points).all(1)] = np.nan
    return points


def to_head_frame(fiducials: Points) -> Affine:
    """Return the move into MNE's head frame, from the left ear, the nasion and the right ear."""
    return get_ras_to_neuromag_trans(*fiducials[[1, 0, 2]])


def coils(info: mne.Info, device_to_mri: Affine) -> Float[np.ndarray, "channels 7"]:
    """As `HeadModel.coils` has them. The rows of electrodes mean nothing."""
    axes = np.nan_to_num([channel["loc"][[3, 4, 5, 9, 10, 11]] for channel in info["chs"]])
    turned = (axes.reshape(-1, 3) @ device_to_mri[:3, :3].T).reshape(-1, 6)
    # The upper bits hold CTF's grade of compensation.
    return np.column_stack([turned, [channel["coil_type"] & 0xFFFF for channel in info["chs"]]])


def builtin_montage(name: object) -> str | None:
    """MNE's present name for one of its montages, or `None` if `name` is none."""
    name = str(name).replace("standard_", "colin27_")
    return name if name in mne.channels.get_builtin_montages() else None


def cap_on_template(montage: str | Sequence[str]) -> Positions:
    """The electrodes of one of MNE's montages, or of a list of 10-05 names, in metres."""
    if isinstance(montage, str):
        montage = builtin_montage(montage) or montage
        require_choice("head.montage", montage, mne.channels.get_builtin_montages())
        return _montage_on_template(montage)
    names = [str(name) for name in montage]
    unknown = [name for name in names if canonical(name) not in standard_positions()]
    require(not unknown, f"head.montage has names outside the 10-05 system: {some(unknown)}")
    return dict(zip(names, look_up(names, standard_positions()), strict=True))


@functools.cache
def _montage_on_template(montage: str) -> Positions:
    layout = mne.channels.make_standard_montage(montage)
    # Some montages list one electrode under both its old and its new name.
    names = list({canonical(name): name for name in reversed(layout.ch_names)}.values())[::-1]
    points = look_up(names, standard_positions())
    named = np.isfinite(points).all(1)
    if not named.all():
        info = mne.create_info(names, 1000.0, "eeg").set_montage(layout, verbose="error")
        own = locations(info)
        if named.mean() >= NAMED_SHARE:
            points = apply_trans(similarity(own[named], points[named]), own)
        else:
            points = cached_arrays(f"cap-{montage}", lambda: {"at": _coregistered(info)})["at"]
    return dict(zip(names, points, strict=True))


def _coregistered(info: mne.Info) -> Points:
    with tempfile.TemporaryDirectory() as subjects_dir, mne.use_log_level("error"):
        shutil.copytree(anatomy.FSAVERAGE, Path(subjects_dir, "fsaverage", "bem"))
        fit = mne.coreg.Coregistration(info, "fsaverage", subjects_dir, fiducials="auto")
        fit.set_scale_mode("uniform").fit_fiducials().fit_icp(nasion_weight=2.0)
    return apply_trans(fit.trans, locations(info)) / fit.scale[0]


@functools.cache
def _montages() -> dict[str, Positions]:
    """Every EEG montage of MNE's, in its own frame."""

    def read() -> dict[str, np.ndarray]:
        arrays = {}
        for name in mne.channels.get_builtin_montages():
            if not name.startswith("artinis"):
                positions = mne.channels.make_standard_montage(name).get_positions()["ch_pos"]
                arrays[name] = np.array(list(positions.values()))
                arrays[f"{name}:labels"] = np.array(list(positions))
        return arrays

    arrays = cached_arrays(f"montages-{mne.__version__}", read)
    return {
        name: dict(zip(arrays[f"{name}:labels"].tolist(), points, strict=True))
        for name, points in arrays.items()
        if not name.endswith(":labels")
    }


def misfit_mm(points: Points, targets: Points) -> Float[np.ndarray, "both"]:
    """How far points lie from their targets, given in metres, once turned, moved and scaled."""
    both = np.isfinite(points + targets).all(1)
    fitted = apply_trans(similarity(points[both], targets[both]), points[both])
    return 1000 * np.linalg.norm(fitted - targets[both], axis=1)


def match_layout(names: Sequence[str], points: Points) -> Match | None:
    """The layout that these names and positions follow, in any frame and unit, if there is one."""
    located = np.isfinite(points).all(1)

    def covers(targets: Points) -> bool:
        return np.isfinite(targets[located]).all(1).sum() >= max(4, NAMED_SHARE * located.sum())

    montages = {name: look_up(names, positions) for name, positions in _montages().items()}
    montages = {name: targets for name, targets in montages.items() if covers(targets)}
    if not montages:
        return None
    misfits = {name: np.median(misfit_mm(points, own)) for name, own in montages.items()}
    best = min(misfits, key=misfits.__getitem__)
    mirrored = min(np.median(misfit_mm(points * [-1, 1, 1], own)) for own in montages.values())
    require(
        misfits[best] < mirrored + 10 or mirrored > SAME_LAYOUT_MM,
        "the electrode positions are mirrored: left and right are swapped against their names; "
        "correct them, or give electrodes= a montage name",
    )
    targets = look_up(names, standard_positions())
    if covers(targets):
        require(
            misfits[best] < MISNAMED_MM,
            f"the electrode positions lie {misfits[best]:.0f} mm from where their names belong "
            "(in another order?); correct them, or give electrodes= a montage name",
        )
    elif misfits[best] < SAME_LAYOUT_MM:
        targets = look_up(names, _montage_on_template(best))
    else:
        return None  # numbers that another cap happens to use too
    return Match(targets, bool(misfits[best] < 0.2 or on_sphere(points)))


def on_sphere(points: Points) -> bool:
    """Whether positions are ideal ones, since no head is round to half a percent."""
    points = points[np.isfinite(points).all(1)]
    centre, radius = fit_sphere(points)
    return len(points) > 5 and np.linalg.norm(points - centre, axis=1).std() < 0.005 * radius


def helmet_info(system: str) -> mne.Info:
    """A vendor's whole-head array, with the template's head in it."""
    require_choice("head.system", system, MEG_SYSTEMS)
    info = mne.channels.read_meg_canonical_info(system, verbose="error")
    info["dev_head_t"] = Transform("meg", "head", lowered_helmet(locations(info)))
    return info


def lowered_helmet(sensors: Points) -> Affine:
    """The device-to-head transform that lowers a helmet until 15 mm from the template's scalp."""
    scalp = KDTree(apply_trans(np.linalg.inv(anatomy.head_to_mri()), anatomy.scalp().points / 1000))
    shifts = np.array([(0, y, z) for y in range(-20, 41, 2) for z in range(0, 101, 2)])
    gaps = 1000 * scalp.query((1000 * sensors + shifts[:, None]) / 1000)[0]
    clearance = np.minimum(gaps.min(1), HELMET_GAP_MM)
    return mne.transforms.translation(*shifts[np.lexsort((gaps.mean(1), -clearance))[0]] / 1000)
