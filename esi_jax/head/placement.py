"""Fit the template to a recording's sensors, and check the fit."""

from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import Transform, apply_trans
from scipy.spatial.distance import pdist

from esi_jax.head import anatomy, layouts
from esi_jax.head.geometry import Affine, Points, fit_sphere, rescaled, similarity, unit
from esi_jax.head.layouts import Match, locations
from esi_jax.head.names import missing
from esi_jax.head.shape import Landmarks, Shape, fit_shape
from esi_jax.support.errors import InputError, require, some
from esi_jax.support.notes import Notes

# The left ear, the nasion and the right ear on the template: the mean of where MNE, Brainstorm, SPM
# and the 10-05 system put them. Their ear points span 24 mm in height, and MNE's are the highest.
USUAL_FIDUCIALS = np.array([[-84, -22, -50.5], [0, 85, -41.5], [84, -22, -50.5]]) / 1000
# Along x, y and z. A laboratory puts both ears too high or too low, while the nasion's height
# against the brain is much the same in every head.
FIDUCIAL_SD_MM = np.array([[10.0, 10, 20], [6, 6, 3], [10, 10, 20]])
UNMEASURED_SD_MM = np.array([[20.0], [12], [20]])  # where the head frame alone says where they are
LABEL_SD_MM = 8.0  # of a whole cap's place; its electrodes shift together
ON_SCALP_GAP_MM = 7.0
# The median distance to the scalp at which to warn, and at which to refuse.
SCALP_LIMITS_MM = {"electrodes": (8.0, 30.0), "MEG sensors": (55.0, 80.0)}
STRAY_MM, MISPLACED_MM = 30.0, 55.0
ADULT_SIZES = (0.8, 1.2)  # against the template's
BELOW_THE_EARS = 0.02  # in metres, of the median sensor, if the head is upside down
_ON_SCALP_COILS = range(8001, 9000)  # MNE's numbers for optically pumped magnetometers


class Digitisation(NamedTuple):
    """What was measured beside the sensors, in metres in MNE's head frame.

    Attributes:
        fiducials: The left ear, the nasion and the right ear.
        scalp: Further points on the skin.
    """

    fiducials: Points | None = None
    scalp: Points = np.zeros((0, 3))


class Placement(NamedTuple):
    """Sensors around a template of some `shape`.

    Attributes:
        sensors: Their head frame is the template's MRI frame.
        pose: From the recording's own head frame to that one, in metres.
        measured: Whether the fit rests on measurements of this head, or on names alone.
    """

    sensors: mne.Info
    shape: Shape
    pose: Affine
    measured: bool

    def to_head(self, points: Points) -> Points:
        """From the template as it is to the recording's own head frame, in mm."""
        return apply_trans(np.linalg.inv(rescaled(self.pose, 1000)), self.shape(points))


def standard_placement(montage: str | Sequence[str] | None, helmet: mne.Info | None) -> Placement:
    """A standard cap, a helmet or both on the template as it is."""
    infos, pose = [], anatomy.head_to_mri()
    if helmet:
        helmet["dev_head_t"] = Transform("meg", "head", pose @ helmet["dev_head_t"]["trans"])
        infos.append(helmet)
    if montage:
        cap = layouts.cap_on_template(montage)
        infos.append(mne.create_info(list(cap), 1000.0, "eeg"))
        _set_locations(infos[-1], np.arange(len(cap)), np.array(list(cap.values())))
    first, *others = [
        mne.io.RawArray(np.zeros((len(i.ch_names), 1)), i, verbose="error") for i in infos
    ]
    sensors = first.add_channels(others, force_update_info=True).info if others else first.info
    return Placement(sensors, Shape(), pose, measured=False)


def place_on_template(info: mne.Info, digitised: Digitisation, notes: Notes) -> Placement:
    """Electrodes must be in the head frame, in metres. Those that have no place are left out."""
    info = info.copy()
    eeg = mne.pick_types(info, eeg=True, exclude=[])
    meg = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    names, own = [info.ch_names[row] for row in eeg], locations(info)[eeg]
    match = _layout(names, own) if eeg.size else None
    by_name = match is not None and match.standard
    if by_name and not meg.size:
        digitised = Digitisation()  # a montage's fiducials are not the subject's
    scalp = digitised.scalp if by_name else np.vstack([digitised.scalp, own[_known(own)]])
    if meg.size:
        scalp = np.vstack([scalp, _seat_head(info, meg, digitised, notes)])
    labelled = (own, match.targets) if match and not by_name else None
    ideal = bool(eeg.size) and not by_name and layouts.on_sphere(own)
    pose, shape = _fit(digitised.fiducials, labelled, scalp, rigid=ideal)
    measured = not ideal and (len(scalp) > 0 or digitised.fiducials is not None)
    if measured and not ADULT_SIZES[0] < shape.scales.mean() < ADULT_SIZES[1]:
        notes.warn(
            f"The measured head has {shape.scales.mean():.0%} of an adult's size. For a child, "
            "whose skull and proportions differ, give subject= or forward=. Else check the "
            "positions' unit, or give electrodes= a montage name."
        )
    if meg.size:
        info["dev_head_t"] = Transform("meg", "head", pose @ info["dev_head_t"]["trans"])
        helmet = 1000 * apply_trans(info["dev_head_t"], locations(info)[meg])
        check_distance(shape.above_scalp(helmet), "MEG sensors", "the template's", notes)
        shape = _inside(helmet, shape, notes)
    placed = apply_trans(pose, own)
    if match and by_name:
        placed = shape(1000 * _standard_places(own, match.targets)) / 1000
        notes.add("Electrodes: standard positions, by name.")
        if _known(own).any() and (lacking := np.array(names)[~_known(own) & _known(placed)]).size:
            notes.add(
                f"Placed by name, though the recording has no position: {', '.join(lacking)}."
            )
    elif eeg.size:
        _check_electrodes(names, 1000 * placed, match, shape, notes)
        notes.add("Electrodes: their own positions.")
    if not shape.is_template:
        sizes = ", ".join(f"{scale:.2f}" for scale in shape.scales)
        notes.add(
            f"Fitted the template to {_fitted_to(digitised.fiducials, scalp)}, by a rigid motion "
            f"and a smooth change of shape; its width, length and height × {sizes}."
        )
    _set_locations(info, eeg, placed)
    unplaced = eeg[~_known(placed)]
    if unplaced.size:
        notes.add(f"Dropped, no known position: {', '.join(info.ch_names[r] for r in unplaced)}.")
    kept = np.setdiff1d(np.arange(len(info.ch_names)), unplaced)
    return Placement(mne.pick_info(info, kept), shape, pose, measured)


def check_distance(gaps_mm: np.ndarray, what: str, whose: str, notes: Notes) -> None:
    """Warn about, or refuse, sensors that are on the whole far from the scalp."""
    gap, (poor, wrong) = np.median(np.abs(gaps_mm)), SCALP_LIMITS_MM[what]
    remedy = "electrode_frame=" if what == "electrodes" else "the device-to-head transform"
    message = f"{what} lie {gap:.0f} mm from {whose} scalp; check {remedy} and the fiducials"
    require(gap < wrong, f"the {message}")
    if gap > poor:
        notes.warn(f"The {message}.")


def _fitted_to(fiducials: Points | None, scalp: Points) -> str:
    parts = ["the fiducials"] * (fiducials is not None)
    parts += [f"{len(scalp)} points on the scalp"] * bool(len(scalp))
    return " and ".join(parts) or "the inside of the helmet"


def _known(points: Points) -> np.ndarray:
    return np.isfinite(points).all(1)


def _set_locations(info: mne.Info, rows: np.ndarray, points: Points) -> None:
    for row, point in zip(rows, points, strict=True):
        # Clearing the rest drops any reference electrode: the average reference replaces it.
        info["chs"][row]["loc"][:] = np.concatenate([point, np.zeros(9)])


def _layout(names: list[str], points: Points) -> Match | None:
    standard = layouts.look_up(names, layouts.standard_positions())
    if _known(points).sum() >= max(4, _known(standard).sum() / 2):
        return layouts.match_layout(names, points)
    unknown = [name for name, known in zip(names, _known(standard), strict=True) if not known]
    # Clinical files carry many further inputs, while other caps and implants share a few names.
    clinical = len(missing(layouts.TEN_TWENTY, names)) <= 3
    require(
        clinical or _known(standard).mean() >= 0.5,
        f"the electrodes have no positions, and names outside the 10-05 system "
        f"({some(unknown)}); give electrodes= a montage name or a position file",
    )
    return Match(standard, standard=True)


def _standard_places(own: Points, targets: Points) -> Points:
    """Each electrode's standard place or, for one without, its place among the others."""
    both = _known(own + targets)
    if both.sum() < 4:
        return targets
    among = apply_trans(similarity(own[both], targets[both]), own)
    return np.where(np.isfinite(targets), targets, among)


def _fit(
    fiducials: Points | None, labelled: tuple[Points, Points] | None, scalp: Points, rigid: bool
) -> tuple[Affine, Shape]:
    """The pose comes from the fiducials, else from the labels, else from the frame itself."""
    if fiducials is not None:
        # Data that were simulated on the template come with its very own.
        is_own = np.allclose(pdist(fiducials), pdist(anatomy.fiducials()), rtol=0, atol=1e-4)
        own, sd_mm = fiducials, FIDUCIAL_SD_MM
        template = anatomy.fiducials() if is_own else USUAL_FIDUCIALS
    elif labelled:
        own, template = (points[_known(np.add(*labelled))] for points in labelled)
        sd_mm = np.full((len(own), 1), LABEL_SD_MM * np.sqrt(len(own) / 3))
    elif len(scalp):
        template, sd_mm = USUAL_FIDUCIALS, UNMEASURED_SD_MM
        own = apply_trans(layouts.to_head_frame(template), template)
        own *= fit_sphere(scalp)[1] / 0.095 if len(scalp) > 5 else 1
    else:
        return anatomy.head_to_mri(), Shape()
    # In one order, so that the rounding is the same whatever the order of the channels.
    scalp = scalp[np.lexsort(scalp.round(5).T)]
    pose, shape = fit_shape(Landmarks(1000 * own, 1000 * template, sd_mm), 1000 * scalp, rigid)
    return rescaled(pose, 1e-3), shape


def _seat_head(info: mne.Info, meg: np.ndarray, digitised: Digitisation, notes: Notes) -> Points:
    """Make sure of a head position, and return any points of the scalp that the sensors imply."""
    require(
        info["dev_head_t"],
        "the MEG recording has no measured head position; set its info['dev_head_t'], or give "
        "forward= or picks=eeg",
    )
    sensors, channels = locations(info)[meg], [info["chs"][row] for row in meg]
    unmeasured = np.allclose(info["dev_head_t"]["trans"], np.eye(4), atol=1e-6)
    on_scalp = all(channel["coil_type"] in _ON_SCALP_COILS for channel in channels)
    advice = "Set info['dev_head_t'] and the fiducials, or give forward=."
    if unmeasured and not on_scalp:
        info["dev_head_t"] = Transform("meg", "head", layouts.lowered_helmet(sensors))
        notes.warn(
            "The head's position in the MEG helmet was not measured, so a typical one is assumed "
            f"and sources may be centimetres off. {advice}"
        )
    elif unmeasured and digitised.fiducials is None:
        notes.warn(
            "The on-scalp sensors have no measured head position or fiducials, so they are taken "
            f"to be in MNE's head frame (x to the right, y to the nose). {advice}"
        )
    require(
        np.median(apply_trans(info["dev_head_t"], sensors)[:, 2]) > -BELOW_THE_EARS or on_scalp,
        "the MEG helmet lies below the ears, as when LPA and RPA are swapped; correct the "
        "fiducials and info['dev_head_t'], or give forward=",
    )
    if not on_scalp or len(digitised.scalp) or len(sensors) < 6:
        return np.zeros((0, 3))
    sensors = apply_trans(info["dev_head_t"], sensors)
    return sensors - ON_SCALP_GAP_MM / 1000 * unit(sensors - fit_sphere(sensors)[0])


def _inside(helmet: Points, shape: Shape, notes: Notes) -> Shape:
    """The shape, shrunk if need be until its scalp clears the MEG sensors."""
    for factor in np.arange(1, 0.59, -0.02):
        smaller = shape._replace(scales=shape.scales * factor)
        if np.quantile(smaller.above_scalp(helmet), 0.02) > -2:
            break
    else:
        raise InputError(
            "the MEG sensors lie inside the template's head even at 60% of its size; check the "
            "device-to-head transform and the sensors' unit, or give forward="
        )
    if factor < 0.95:
        notes.warn(
            f"The template had to shrink to {factor:.0%} to fit inside the MEG sensors. Unless the "
            "head is that small, check the device-to-head transform."
        )
    return smaller


def _check_electrodes(
    names: list[str], placed_mm: Points, match: Match | None, shape: Shape, notes: Notes
) -> None:
    known = _known(placed_mm)
    labels, points = np.array(names)[known], placed_mm[known]
    gaps = shape.above_scalp(points)
    check_distance(gaps, "electrodes", "the fitted template's", notes)
    # The template's face and neck are too blurred to judge electrodes closely.
    stray = np.abs(gaps) > np.where(shape.undo(points)[:, 2] > -40, STRAY_MM, 2 * STRAY_MM)
    if match:
        # Numbered caps of one maker differ among themselves, so only 10-05 names bind each one.
        sites = layouts.look_up(labels.tolist(), layouts.standard_positions())
        binding = _known(sites).mean() >= layouts.NAMED_SHARE
        stray |= binding & (np.linalg.norm(points - shape(1000 * sites), axis=1) > MISPLACED_MM)
    elif shape.scales[0] > 1.15 * shape.scales[1]:
        notes.warn(
            "The electrodes describe a head that is about as wide as it is long. If their x axis "
            "points to the nose, give electrode_frame=ctf."
        )
    if stray.any():
        notes.warn(
            f"{some(labels[stray].tolist())} lie far from the scalp or from where their names "
            "belong. Correct their positions, or list them in bads=."
        )
