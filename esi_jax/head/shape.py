"""Stretch and bend the template until its scalp passes through a person's measured points."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from nibabel.affines import from_matvec
from numpy.polynomial.polynomial import polyvander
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
SIZE_SD, STRETCH_SD, BULGE_SD, SCALP_SD_MM = 0.15, 0.06, 0.04, 3.0
INDEPENDENT_POINTS = 40  # neighbouring points share their misfit, so more say little more
GRID_DEGREES = 2
STEP = 1.5e-8  # of the finite differences, as in SciPy


class Shape(NamedTuple):
    """A deformation of the template about its centre, which keeps nested surfaces nested.

    With a leading axis it is several shapes, each for its own set of points.

    Attributes:
        scales: Along x, y and z.
        bulges: The log of a further radial factor, as a polynomial in the direction.
    """

    scales: Float[np.ndarray, "*shapes 3"] = np.ones(3)
    bulges: Float[np.ndarray, "*shapes powers"] = np.zeros(len(POWERS))

    @property
    def is_template(self) -> bool:
        return bool((self.scales == 1).all() and not self.bulges.any())

    def __call__(self, points: Points) -> Points:
        """From the template to this head, in mm."""
        if self.is_template:
            return points
        return CENTRE + (points - CENTRE) * self._radial(points - CENTRE) * self._stretch

    def undo(self, points: Points) -> Points:
        offsets = (points - CENTRE) / self._stretch
        return CENTRE + offsets / self._radial(offsets)

    def above_scalp(self, points: Points) -> Float[np.ndarray, "points"]:
        """How far outside this head's scalp each point lies, in mm along its ray."""
        offsets = self.undo(points) - CENTRE
        x, y, z = np.moveaxis(offsets, -1, 0)
        angles = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) + np.pi])
        radii = map_coordinates(_scalp_radii(), angles / GRID_DEGREES, order=1, mode="nearest")
        return (np.linalg.norm(offsets, axis=-1) - radii) * self._stretch.mean(-1)

    @property
    def _stretch(self) -> Float[np.ndarray, "*shapes 1 3"]:
        return self.scales[..., None, :]

    def _radial(self, offsets: Points) -> Float[np.ndarray, "points 1"]:
        x, y, z = polyvander(np.moveaxis(geometry.unit(offsets), -1, 0), POWERS.max())
        monomials = x[..., POWERS[:, 0]] * y[..., POWERS[:, 1]] * z[..., POWERS[:, 2]]
        return np.exp(monomials @ self.bulges[..., None])


class Landmarks(NamedTuple):
    """Measured points, their places on the template, and how well the two agree, all in mm."""

    own: Points
    template: Points
    sd_mm: Float[np.ndarray, "points #axes"]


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

    def unpack(values: np.ndarray) -> tuple[np.ndarray, Shape]:
        turn, shift, growth, stretch, bulges = np.split(values, [3, 6, 7, 10], -1)
        rotation = Rotation.from_rotvec(turn / 100).as_matrix()
        move = np.concatenate([rotation, (shift + CENTRE - rotation @ CENTRE)[..., None]], -1)
        scales = np.exp(SIZE_SD * growth + give * STRETCH_SD * stretch)
        return move @ start, Shape(scales, give * BULGE_SD * bulges)

    def residuals(values: Float[np.ndarray, "sets values"]) -> Float[np.ndarray, "sets terms"]:
        poses, shapes = unpack(values)
        skin, own = (x @ poses[..., :3].mT + poses[:, None, :, 3] for x in (scalp, landmarks.own))
        gaps = shapes.above_scalp(skin)
        gaps /= (1 + (gaps / (2 * SCALP_SD_MM)) ** 2) ** 0.25
        apart = (own - shapes(landmarks.template)) / landmarks.sd_mm
        return np.hstack([weight * gaps, apart.reshape(len(values), -1), values[:, 6:]])

    def jacobian(values: np.ndarray) -> np.ndarray:
        """All differences in one call, which is many times quicker than one each."""
        steps = np.copysign(STEP * np.maximum(np.abs(values), 1), values)
        here, *moved = residuals(np.vstack([values, values + np.diag(steps)]))
        return (moved - here).T / steps

    values = np.zeros(10 + len(POWERS))
    values[6] = np.log(size) / SIZE_SD
    limits = {"xtol": 1e-10, "ftol": 1e-10, "max_nfev": 60}
    pose, shape = unpack(
        least_squares(lambda x: residuals(x[None])[0], values, jacobian, **limits).x
    )
    return from_matvec(pose[:, :3], pose[:, 3]), shape
