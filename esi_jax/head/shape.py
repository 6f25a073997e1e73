"""Stretch and bend the template until its scalp passes through a person's measured points."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans
from nibabel.affines import from_matvec
from scipy.ndimage import map_coordinates
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from esi_jax.head import anatomy, geometry
from esi_jax.head.geometry import Affine, Points
from esi_jax.support.cache import cached_arrays

CENTRE = np.array([0.0, -18.0, 10.0])  # of the template's brain, in mm
# The monomials of degrees 3 and 4, which on a sphere span the harmonics up to the fourth.
POWERS = np.array([p for p in itertools.product(range(5), repeat=3) if sum(p) in (3, 4)])
# How far real heads are expected to lie from the template, and points from the fitted scalp.
SIZE_SD, STRETCH_SD, BULGE_SD, SCALP_SD_MM = 0.15, 0.06, 0.08, 3.0
INDEPENDENT_POINTS = 40  # neighbouring points share their misfit, so more say little more
GRID_DEGREES = 2


class Shape(NamedTuple):
    """A deformation of the template about its centre, which keeps nested surfaces nested.

    Attributes:
        scales: Along x, y and z.
        bulges: The log of a further radial factor, as a polynomial in the direction.
    """

    scales: Float[np.ndarray, "3"] = np.ones(3)
    bulges: Float[np.ndarray, "powers"] = np.zeros(len(POWERS))

    @property
    def is_template(self) -> bool:
        return bool((self.scales == 1).all() and not self.bulges.any())

    def __call__(self, points: Points) -> Points:
        """From the template to this head, in mm."""
        if self.is_template:
            return points
        return CENTRE + (points - CENTRE) * self._radial(points - CENTRE) * self.scales

    def undo(self, points: Points) -> Points:
        offsets = (points - CENTRE) / self.scales
        return CENTRE + offsets / self._radial(offsets)

    def above_scalp(self, points: Points) -> Float[np.ndarray, "points"]:
        """How far outside this head's scalp each point lies, in mm along its ray."""
        offsets = self.undo(points) - CENTRE
        x, y, z = offsets.T
        angles = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) + np.pi])
        radii = map_coordinates(_scalp_radii(), angles / GRID_DEGREES, order=1, mode="nearest")
        return (np.linalg.norm(offsets, axis=1) - radii) * self.scales.mean()

    def _radial(self, offsets: Points) -> Float[np.ndarray, "points 1"]:
        monomials = (geometry.unit(offsets)[:, None] ** POWERS).prod(2)
        return np.exp(monomials @ self.bulges)[:, None]


class Landmarks(NamedTuple):
    """Measured points, their places on the template, and how well the two agree, all in mm."""

    own: Points
    template: Points
    sd_mm: Float[np.ndarray, "points 1"]


@functools.cache
def _scalp_radii() -> Float[np.ndarray, "polar azimuth"]:
    def compute() -> dict[str, np.ndarray]:
        polar, azimuth = np.radians(np.mgrid[0:181:GRID_DEGREES, -180:181:GRID_DEGREES])
        across = np.sin(polar)
        rays = np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(polar)], -1)
        lengths = geometry.ray_lengths(CENTRE, rays.reshape(-1, 3), *anatomy.scalp())
        return {"radii": np.minimum(lengths, 160).reshape(polar.shape)}

    return cached_arrays("scalp-radii", compute)["radii"]


def fit_shape(landmarks: Landmarks, scalp: Points, rigid: bool = False) -> tuple[Affine, Shape]:
    """The pose (head frame to template frame, in mm) and the shape that best explain the points.

    Args:
        landmarks: At least three, which fix the pose where the scalp's roundness leaves it free.
        scalp: Points on the skin. Those far from the fit, such as on the nose, count for little.
        rigid: Change the template's size alone.
    """
    start = geometry.similarity(landmarks.own, landmarks.template)
    size = 1 / np.cbrt(np.linalg.det(start[:3, :3]))
    start[:3] *= size
    start[:3, 3] += (1 - size) * CENTRE
    weight = np.sqrt(min(1, INDEPENDENT_POINTS / max(len(scalp), 1))) / SCALP_SD_MM
    give = 0.0 if rigid else 1.0

    def unpack(values: np.ndarray) -> tuple[Affine, Shape]:
        turn, shift, growth, stretch, bulges = np.split(values, [3, 6, 7, 10])
        rotation = Rotation.from_rotvec(turn / 100).as_matrix()
        pose = from_matvec(rotation, shift + CENTRE - rotation @ CENTRE) @ start
        scales = np.exp(SIZE_SD * growth + give * STRETCH_SD * stretch)
        return pose, Shape(scales, give * BULGE_SD * bulges)

    def residuals(values: np.ndarray) -> np.ndarray:
        pose, shape = unpack(values)
        gaps = shape.above_scalp(apply_trans(pose, scalp))
        gaps /= (1 + (gaps / (2 * SCALP_SD_MM)) ** 2) ** 0.25
        apart = (apply_trans(pose, landmarks.own) - shape(landmarks.template)) / landmarks.sd_mm
        return np.concatenate([weight * gaps, apart.ravel(), values[6:]])

    values = np.zeros(10 + len(POWERS))
    values[6] = np.log(size) / SIZE_SD
    return unpack(least_squares(residuals, values, xtol=1e-10, ftol=1e-10, max_nfev=60).x)
