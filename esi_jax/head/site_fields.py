"""Fields of dipoles that a lead field has no column for, such as the eyes and deep nuclei."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from esi_jax.head import anatomy
from esi_jax.head.geometry import Points
from esi_jax.head.space import SourceSpace
from esi_jax.support.errors import require

SCALP_GAIN = 2.0  # an insulating boundary doubles the potential
SOFTENING_MM = 8.0  # no such source is a point, so none comes nearer to a sensor than this
PLANAR_BASELINE_MM, AXIAL_BASELINE_MM = 16.8, 50.0
NEIGHBOURS, NEIGHBOURHOOD_MM = 400, 25.0
_AXIAL_COILS = (4002, 4005, 5001, 6001, 7001, 7002, 7501, 9001)  # MNE's numbers


def from_mni(points: Points, space: SourceSpace) -> Points:
    """On another anatomy than the template's, by the box around its sources."""
    if space.subject == "fsaverage":
        return points
    template = anatomy.cortex().points
    shares = (points - template.min(0)) / np.ptp(template, axis=0)
    return space.positions.min(0) + shares * np.ptp(space.positions, axis=0)


def free_space_gain(
    sensors: Points,
    types: Sequence[str],
    coils: Float[np.ndarray, "channels 7"] | None,
    dipoles: Points,
) -> Float[np.ndarray, "channels dipoles 3"]:
    """In V, T or T/m for each A·m, from positions in mm.

    The medium is boundless and even, which gives the patterns well and their sizes roughly.
    """

    def reach(points: Points) -> np.ndarray:
        """r / |r|³, in metres."""
        offsets = points[:, None] - dipoles
        return 1e6 * offsets / ((offsets**2).sum(2, keepdims=True) + SOFTENING_MM**2) ** 1.5

    kinds = np.array(types)[:, None, None]
    potentials = SCALP_GAIN * reach(sensors) / (4 * np.pi * anatomy.SOFT_CONDUCTIVITY)
    if (kinds == "eeg").all():
        return potentials
    require(coils is not None, "this head does not say how its MEG coils lie; make it again")
    assert coils is not None
    across, normal = coils[:, :3], coils[:, 3:6]

    def flux(shift: np.ndarray | float) -> np.ndarray:
        return 1e-7 * np.cross(reach(sensors + shift), normal[:, None])

    half = PLANAR_BASELINE_MM / 2 * across
    planar = (flux(half) - flux(-half)) * 1000 / PLANAR_BASELINE_MM
    is_axial = np.isin(coils[:, 6], _AXIAL_COILS)[:, None, None]
    whole = flux(0.0) - is_axial * flux(AXIAL_BASELINE_MM * normal)
    return np.select([kinds == "eeg", kinds == "grad"], [potentials, planar], whole)


def interpolated_gain(
    gain: Float[np.ndarray, "channels sources orientations"],
    axes: Float[np.ndarray, "sources orientations 3"],
    positions: Points,
    place: Float[np.ndarray, "3"],
) -> Float[np.ndarray, "channels 3"]:
    """Inside the skull a lead field is smooth, so a quadratic through its columns fills a gap."""
    offsets = (positions - place) / NEIGHBOURHOOD_MM
    near = np.argsort((offsets**2).sum(1))[:NEIGHBOURS]
    pairs = itertools.combinations_with_replacement([np.ones(len(near)), *offsets[near].T], 2)
    terms = np.array([first * second for first, second in pairs])
    weights = 1 / (1 + (offsets[near] ** 2).sum(1)) ** 2
    design = np.einsum("s,ts,sox->sotx", weights, terms, axes[near]).reshape(-1, 3 * len(terms))
    values = (gain[:, near] * weights[:, None]).reshape(len(gain), -1)
    return values @ np.linalg.pinv(design, 1e-3)[:3].T
