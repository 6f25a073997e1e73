"""Bring electrodes into MNE's head frame, in metres, from whatever says where they are."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

from esi_jax.head import anatomy, layouts
from esi_jax.head.geometry import Affine, Points, fit_sphere, similarity
from esi_jax.head.placement import BELOW_THE_EARS, Digitisation
from esi_jax.recordings.options import FRAMES
from esi_jax.recordings.sensors.electrodes import Electrodes, digitised_points, recorded_fiducials
from esi_jax.support.errors import require, some
from esi_jax.support.notes import Notes

# From x to the nose and y to the left, to MNE's x to the right and y to the nose.
FROM_CTF = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
AGREEING_DEGREES, AGREEING_METRES = 40.0, 0.035
STRAY_RADII = 2.0  # from the head's centre; an electrode on the neck is within 1.6
_CHOICES = "electrode_frame=head (x to the right), ctf (x to the nose) or mni"


def to_head_from(frame: str) -> Affine:
    """From `head`, `ctf` or `mni`, in metres."""
    if frame == "mni":
        return np.linalg.inv(anatomy.head_to_mri())
    return FROM_CTF if frame == "ctf" else np.eye(4)


def set_positions(
    info: mne.Info, electrodes: Electrodes, frame: str | None, notes: Notes
) -> Points | None:
    """Give the EEG channels of `info` these positions by name, and return the fiducials.

    Channels that `electrodes` lacks lose their positions. `frame` is the user's `electrode_frame=`.
    """
    eeg = mne.pick_types(info, eeg=True, exclude=[])
    names = [info.ch_names[row] for row in eeg]
    points, fiducials = layouts.look_up(names, electrodes.positions), None
    points[~points.any(1) | ~np.isfinite(points).all(1)] = np.nan
    known = np.isfinite(points).all(1)
    if known.sum() >= 4:
        points[known] = _without_strays(points[known], np.array(names)[known], notes)
        known = np.isfinite(points).all(1)
        match = layouts.match_layout(names, points)
        scale = _metres(points[known], match is not None, notes)
        points *= scale
        if electrodes.fiducials is not None:
            fiducials = _plausible(scale * electrodes.fiducials, notes)
        if fiducials is not None:
            fiducials = _of_this_cap(fiducials, points[known], notes)
        stated = FRAMES[frame.lower()] if frame else electrodes.frame
        if fiducials is not None and stated and not match:
            fiducials = _in_frame(fiducials, points[known], stated, frame is not None, notes)
        to_head, trusted = _to_head(points, fiducials, match, electrodes.frame, frame, notes)
        points = apply_trans(to_head, points)
        require(
            match or not _hangs_below(points[known]),
            f"the cap lies below the ears, so its z axis points down or it is in another frame; "
            f"correct the positions, or give {_CHOICES}",
        )
        fiducials = apply_trans(to_head, fiducials) if trusted else None
    else:
        require(frame is None, "electrode_frame= cannot be used, as there are no positions")
    for row, point in zip(eeg, points, strict=True):
        info["chs"][row]["loc"][:6] = [*point, 0, 0, 0]
    return fiducials


def digitisation(info: mne.Info, notes: Notes) -> Digitisation:
    """The fiducials and the head shape of a recording, where they are a head's in metres."""
    others = [p for p in info["dig"] or [] if p["coord_frame"] != FIFF.FIFFV_COORD_HEAD]
    if others:
        notes.add(f"Left out {len(others)} digitised points that are not in the head frame.")
    points = digitised_points(info, FIFF.FIFFV_POINT_EXTRA)
    # Unused electrodes still lay on the scalp. With no head shape they may be a montage's.
    if points and "eeg" not in info.get_channel_types():
        points += digitised_points(info, FIFF.FIFFV_POINT_EEG)
    scalp = np.reshape([point for _, point in points], (-1, 3))
    scalp = scalp[np.abs(np.linalg.norm(scalp, axis=1) - 0.12) < 0.09]
    fiducials = recorded_fiducials(info)
    fiducials = None if fiducials is None else _plausible(fiducials, notes)
    return Digitisation(fiducials, scalp[:: len(scalp) // 500 + 1])


def _plausible(fiducials: Points, notes: Notes) -> Points | None:
    if 0.06 < np.linalg.norm(fiducials[2] - fiducials[0]) < 0.25:
        return fiducials
    notes.add("Left out the fiducials, which are in another unit than the sensors.")
    return None


def _without_strays(points: Points, names: np.ndarray, notes: Notes) -> Points:
    """With NaN for any that lie far from the head, which would spoil every fit. In any unit."""
    gaps = np.linalg.norm(points - np.median(points, 0), axis=1)
    core = gaps <= np.quantile(gaps, 0.8)
    centre, radius = fit_sphere(points[core])
    is_stray = np.linalg.norm(points - centre, axis=1) > STRAY_RADII * radius
    is_stray &= (gaps > STRAY_RADII * gaps[core].max()) & (core.sum() > 5)
    if is_stray.any():
        notes.warn(
            f"{some(names[is_stray].tolist())} lie far from the head, so their positions are not "
            "used. Correct them, or list those channels in bads=."
        )
    return np.where(is_stray[:, None], np.nan, points)


def _hangs_below(points: Points) -> bool:
    return bool(np.median(points[:, 2]) < -BELOW_THE_EARS)


def _of_this_cap(fiducials: Points, points: Points, notes: Notes) -> Points | None:
    """Without them if they lie off the head, and with the ears put right if they are swapped."""
    centre, radius = fit_sphere(points)
    if np.linalg.norm(fiducials - centre, axis=1).max() > STRAY_RADII * radius:
        notes.warn(
            "A fiducial lies far from the electrodes, so none is used. Correct it, or give "
            "electrodes= a file that has them all in one frame."
        )
        return None
    if not _hangs_below(apply_trans(layouts.to_head_frame(fiducials), points)):
        return fiducials
    notes.warn(
        "By its fiducials the cap hangs below the ears, so took LPA and RPA to be swapped. Swap "
        "them in the positions; if they are right, one axis is mirrored, and so is this result."
    )
    return fiducials[::-1]


def _in_frame(
    fiducials: Points, points: Points, frame: str, is_told: bool, notes: Notes
) -> Points | None:
    """Fiducials that are turned against the electrodes' frame may have been left in another one.

    No names can settle it here, but a head is longer than it is wide.
    """
    ways = (to_head_from(frame), layouts.to_head_frame(fiducials))
    if _agree(*ways) or ways[0][2, :3] @ ways[1][2, :3] < np.cos(np.radians(AGREEING_DEGREES)):
        return fiducials
    sizes = [np.ptp(apply_trans(way, points), axis=0) for way in ways]
    by_frame = sizes[0][1] / sizes[0][0] > 0.98 * sizes[1][1] / sizes[1][0]
    if not is_told:
        notes.warn(
            "The fiducials and the stated frame disagree on where the nose is. By the cap's shape, "
            f"went by the {'frame' if by_frame else 'fiducials'}. Correct the positions, or give "
            f"{_CHOICES}."
        )
    return None if by_frame else fiducials


def _metres(points: Points, labelled: bool, notes: Notes) -> float:
    """The positions' unit: only one of m, cm and mm makes a head of them."""
    _, radius = fit_sphere(points)
    # An ideal sphere of another size than an adult's says nothing of the head.
    least, most = (0.075, 0.115) if layouts.on_sphere(points) else (0.035, 0.15)
    for name, unit in (("m", 1.0), ("cm", 0.01), ("mm", 0.001)):
        if least < radius * unit < most:
            if name != "m":
                notes.add(f"Electrode positions are in {name}, judging by their extent.")
            return unit
    require(
        labelled or layouts.on_sphere(points),
        f"the electrodes span a radius of {radius:.3g}, which is no head in m, cm or mm",
    )
    notes.add("Electrode positions are in no unit of length; scaled them to an adult's head.")
    return 0.095 / radius


def _to_head(
    points: Points,
    fiducials: Points | None,
    match: layouts.Match | None,
    stated: str | None,
    told: str | None,
    notes: Notes,
) -> tuple[Affine, bool]:
    """The transform to the head frame, and whether the fiducials gave it."""
    ways: dict[str, Affine] = {}  # from the best to the worst
    if fiducials is not None:
        ways["fiducials"] = layouts.to_head_frame(fiducials)
    if told or stated:
        ways["source"] = to_head_from(FRAMES[told.lower()] if told else str(stated))
    if match:
        both = np.isfinite(points + match.targets).all(1)
        targets = apply_trans(to_head_from("mni"), match.targets[both])
        ways["names"] = similarity(points[both], targets, scaled=False)
    if not ways:
        notes.warn(
            "Nothing says which way the electrode positions face: they have no fiducials, sidecar "
            f"or known names. Took them to be in MNE's head frame; give {_CHOICES}."
        )
        return np.eye(4), False
    best = next(iter(ways))
    if best == "fiducials" and match and not match.standard and _agree(ways[best], ways["names"]):
        middle = np.nanmean(points, 0)
        gap = np.linalg.norm(apply_trans(ways[best], middle) - apply_trans(ways["names"], middle))
        if gap > AGREEING_METRES:
            notes.warn(
                f"The fiducials put the cap {1000 * gap:.0f} mm from where its names belong, so "
                "they may be in another frame; went by the names. Correct or remove them."
            )
            best = "names"
    if match and not _agree(ways[best], ways["names"]):
        require(
            not told or _agree(ways["source"], ways["names"]),
            f"electrode_frame={told} contradicts the electrodes' names; leave it out",
        )
        notes.warn(f"The electrodes' {best} and names disagree on the frame; went by the names.")
        best = "names"
    require(
        not told or _agree(ways["source"], ways[best]),
        f"electrode_frame={told} contradicts the electrodes' fiducials; leave it out",
    )
    notes.add(f"Took the electrodes' frame from their {best}.")
    return ways[best], best == "fiducials"


def _agree(a: Affine, b: Affine) -> bool:
    return np.degrees(Rotation.from_matrix(a[:3, :3] @ b[:3, :3].T).magnitude()) < AGREEING_DEGREES
