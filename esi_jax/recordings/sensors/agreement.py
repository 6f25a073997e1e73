"""Channel names repeat across caps, machines and sessions, so compare the sensors themselves."""

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial.distance import pdist

from esi_jax.head.geometry import Points
from esi_jax.head.layouts import MISNAMED_MM, locations, misfit_mm
from esi_jax.head.names import rows_of
from esi_jax.head.placement import Digitisation
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

MOVED_MM = 5.0


def require_same_sensors(
    modelled: mne.Info, recorded: mne.Info, names: list[str], holder: str, notes: Notes
) -> None:
    """`modelled` describes the sensors that `holder` was made for."""
    is_eeg = np.array(recorded.get_channel_types(rows_of(names, recorded.ch_names))) == "eeg"
    pairs = [(info, np.array(rows_of(names, info["ch_names"]))) for info in (modelled, recorded)]
    theirs, ours = (locations(info)[rows] for info, rows in pairs)
    require_same_cap(theirs[is_eeg], ours[is_eeg], holder)
    if (~is_eeg).sum() < 2:
        return
    grades = [info["chs"][rows[~is_eeg][0]]["coil_type"] >> 16 for info, rows in pairs]
    require(
        grades[0] == grades[1],
        f"{holder} has CTF compensation grade {grades[0]} and the recording {grades[1]}; "
        f"call apply_gradient_compensation({grades[0]}) on it, or compute {holder} again",
    )
    require(
        not np.abs(pdist(theirs[~is_eeg]) - pdist(ours[~is_eeg])).mean() > 0.005,
        f"{holder} is for another MEG system: its sensors have the same names but other positions",
    )
    if modelled["dev_head_t"] and recorded["dev_head_t"]:
        helmets = [apply_trans(info["dev_head_t"], theirs[~is_eeg]) for info, _ in pairs]
        warn_if_moved(1000 * helmets[0], 1000 * helmets[1], holder, notes)


def require_same_cap(modelled: Points, recorded: Points, holder: str) -> None:
    """`modelled` is in metres; `recorded` may be in any frame and unit, or unknown."""
    if np.isfinite(modelled + recorded).all(1).sum() >= 6:
        gap = np.median(misfit_mm(recorded, modelled))
        require(
            gap < MISNAMED_MM,
            f"{holder} is for another cap: its electrodes have the same names, but lie "
            f"{gap:.0f} mm from the recording's",
        )


def warn_if_moved(modelled_mm: Points, recorded_mm: Points, holder: str, notes: Notes) -> None:
    moved = np.linalg.norm(modelled_mm - recorded_mm, axis=1).mean()
    if moved > MOVED_MM:
        notes.warn(f"The head sat {moved:.0f} mm from where {holder} has it in the helmet.")


def require_head_frame(
    sensors: mne.Info, digitised: Digitisation, frame: str | None, notes: Notes
) -> None:
    """A subject's `trans` starts from the head frame, which the sensors must truly be in."""
    types = set(sensors.get_channel_types())
    if "eeg" in types and digitised.fiducials is None and frame != "head":
        notes.warn(
            "The electrodes have no fiducials, so their place in the frame of trans= is only "
            "approximate. Add LPA, Nasion and RPA to them, or give electrode_frame=head."
        )
    if types != {"eeg"}:
        require(sensors["dev_head_t"], "the MEG recording has no measured head position")
        if np.allclose(sensors["dev_head_t"]["trans"], np.eye(4)) and digitised.fiducials is None:
            notes.warn("The head's position among the MEG sensors was not measured.")
