"""Anatomies other than the template's, random or a user's, and their fields at a head's sensors."""

from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.transforms import Transform, apply_trans
from nibabel.affines import from_matvec
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from esi_jax.head import anatomy, bem, geometry
from esi_jax.head.anatomy import Mesh
from esi_jax.head.gain import mne_gain
from esi_jax.head.geometry import Affine, Points
from esi_jax.head.model import HeadModel
from esi_jax.head.shape import CENTRE, POWERS, Shape
from esi_jax.head.space import SourceSpace
from esi_jax.support.cache import cached_arrays
from esi_jax.support.files import existing, fingerprint, reading

SKULLS = (0.005, 0.028)  # S/m, drawn evenly in the logarithm
MOST_MISPLACEMENT_MM, ELECTRODE_ERRORS_MM = 4.0, (0.5, 3.0)
# Along and about each axis, in mm and radians. The tilt is that of a real brain's folds.
FOLD_SHIFT_MM, FOLD_TILT = 2.0, 0.75
CLEARANCE_MM = 3.0  # between a source and the skull, within which the BEM is not accurate
_boundaries: dict[str, bem.Boundaries] = {}


class Person(NamedTuple):
    """A head in the template's frame, in mm, with its own version of each of some sources.

    Attributes:
        layers: Inner skull, outer skull and scalp.
        seat: How the cap or the helmet is misplaced.
        electrode_error_mm: How far each electrode is off besides, along each axis.
    """

    layers: list[Mesh]
    positions: Points
    normals: Points
    skull_conductivity: float
    seat: Affine = np.eye(4)
    electrode_error_mm: float = 0.0

    def warped(self, shape: Shape) -> "Person":
        layers = [layer._replace(points=shape(layer.points)) for layer in self.layers]
        return self._replace(layers=layers, positions=shape(self.positions))


def random_person(rng: np.random.Generator, space: SourceSpace) -> Person:
    """One who differs from the template as much as a fit to their scalp would leave unexplained."""
    inner, _, skin = anatomy.layers().values()
    centre = inner.points.mean(0)
    rays = geometry.unit(skin.points - centre)
    outline = Shape(np.exp(rng.normal(0, 0.01, 3)), rng.normal(0, 0.02, len(POWERS)))
    scalp = np.linalg.norm(outline(skin.points) - centre, axis=1)
    size = np.exp(rng.normal(-0.02, 0.025) + rng.normal(0, 0.015, 3))
    brain = Shape(size, rng.normal(0, 0.04, len(POWERS)))
    skull = geometry.ray_lengths(centre, rays, brain(inner.points), inner.triangles)
    skull = np.minimum(skull, scalp - 7)
    outer = skull + np.minimum(rng.uniform(4, 9), rng.uniform(0.35, 0.65) * (scalp - skull))
    layers = [Mesh(centre + rays * r[:, None], inner.triangles) for r in (skull, outer, scalp)]
    conductivity = float(np.exp(rng.uniform(*np.log(SKULLS))))
    seat = misplacement(rng, rng.uniform(0, MOST_MISPLACEMENT_MM), skin.points)
    error = rng.uniform(*ELECTRODE_ERRORS_MM)

    def smooth_field() -> Points:
        """Waves some centimetres long, with a variance of 1 along each axis."""
        waves = np.sin(space.positions @ rng.normal(0, 0.08, (3, 12)) + rng.uniform(0, 6.3, 12))
        return waves @ rng.normal(0, 6**-0.5, (12, 3))

    positions = _inside(brain(space.positions) + FOLD_SHIFT_MM * smooth_field(), layers[0])
    normals = Rotation.from_rotvec(FOLD_TILT * smooth_field()).apply(space.normals.copy())
    return Person(layers, positions, normals, conductivity, seat, error)


def subject_person(folder: Path, space: SourceSpace, skull_conductivity: float) -> Person:
    """A FreeSurfer subject, brought to the template's place and size."""

    def read(name: str) -> Mesh:
        with reading(path := existing(folder / name, "a surface of the subject in true_heads")):
            return Mesh(*mne.read_surface(path, verbose="error"))

    halves = [read(f"surf/{side}.white") for side in ("lh", "rh")]
    points = np.vstack([half.points for half in halves])
    normals = np.vstack([geometry.areas_and_normals(*half)[1] for half in halves])
    affine = geometry.aligned(points, anatomy.cortex().points)
    points, normals = apply_trans(affine, points), geometry.unit(normals @ affine[:3, :3].T)
    surfaces = [read(f"bem/{name}.surf") for name in anatomy.layers()]
    surfaces = [mesh._replace(points=apply_trans(affine, mesh.points)) for mesh in surfaces]
    template, centre = anatomy.layers()["inner_skull"], surfaces[0].points.mean(0)
    rays = geometry.unit(anatomy.cortex("sphere").points[: len(template.points)])
    # A scalp may be open at the neck.
    lengths = [np.minimum(geometry.ray_lengths(centre, rays, *mesh), 160) for mesh in surfaces]
    layers = [Mesh(centre + rays * r[:, None], template.triangles) for r in lengths]
    nearest = KDTree(points).query(space.positions)[1]
    return Person(layers, _inside(points[nearest], layers[0]), normals[nearest], skull_conductivity)


def misplacement(rng: np.random.Generator, size_mm: float, points: Points) -> Affine:
    """A rigid motion, mostly a turn about the head's centre, that moves these points that far."""
    turn, shift = rng.normal(0, 0.01, 3), rng.normal(0, 0.5, 3)
    factor = size_mm / np.linalg.norm(np.cross(turn, points - CENTRE) + shift, axis=1).mean()
    rotation = Rotation.from_rotvec(factor * turn).as_matrix()
    return from_matvec(rotation, CENTRE - rotation @ CENTRE + factor * shift)


def gain_of(
    person: Person, model: HeadModel, free: bool = False
) -> Float[np.ndarray, "channels sources *orientations"]:
    """Of 1 A·m along each normal or, if `free`, along x, y and z, at this head's sensors."""
    is_eeg = np.array(model.channel_types) == "eeg"
    gain = np.zeros((len(is_eeg), len(person.positions), 3 if free else 1), np.float32)
    for rows in filter(np.any, (is_eeg, ~is_eeg)):
        gain[rows] = _cached_gain(person, model.pick(np.flatnonzero(rows).tolist()), free)
    return gain if free else gain[..., 0]


def _cached_gain(person: Person, model: HeadModel, free: bool) -> np.ndarray:
    """Of a head that has electrodes alone, or none."""
    is_eeg = model.channel_types[0] == "eeg"

    def compute() -> dict[str, np.ndarray]:
        vectors = _eeg_gain(person, model) if is_eeg else _meg_gain(person, model)
        along = vectors if free else (vectors * person.normals).sum(2, keepdims=True)
        return {"gain": along.astype(np.float32)}

    head = person if is_eeg else person._replace(skull_conductivity=0)
    sensors = [model.sensor_positions] if is_eeg else [model.sensor_positions, model.coils]
    parts = [*(layer.points for layer in head.layers), *head[1:], *sensors]
    key = fingerprint(*(np.round(np.asarray(x, float), 5) + 0.0 for x in parts), free)
    return cached_arrays(f"person-{key}", compute)["gain"]


def _eeg_gain(person: Person, model: HeadModel) -> Float[np.ndarray, "channels sources 3"]:
    # The costly part serves every skull and cap, so that of the last few heads is kept.
    key = fingerprint(*(layer.points for layer in person.layers))
    _boundaries[key] = head = _boundaries.pop(key, None) or bem.boundaries(person.layers)
    for old in list(_boundaries)[:-12]:
        del _boundaries[old]
    electrodes = apply_trans(person.seat, model.sensor_positions)
    # Seeded by each one's place, so that neither the channels' order nor their number matters.
    own = round(1e4 * person.electrode_error_mm)
    seeds = [[own, *np.rint(x + 1000).astype(int)] for x in model.sensor_positions]
    errors = np.array([np.random.default_rng(seed).normal(size=3) for seed in seeds])
    electrodes += person.electrode_error_mm * errors
    return bem.eeg_gain(head, person.skull_conductivity, electrodes, person.positions)


def _meg_gain(person: Person, model: HeadModel) -> Float[np.ndarray, "channels sources 3"]:
    assert model.coils is not None
    info = mne.create_info(list(model.channel_names), 1000.0, list(model.channel_types))
    for channel, at, coil in zip(info["chs"], model.sensor_positions, model.coils, strict=True):
        x, z = coil[:3], coil[3:6]
        channel.update(
            loc=np.concatenate([at / 1000, x, np.cross(z, x), z]), coil_type=int(coil[6])
        )
    info["dev_head_t"] = Transform("meg", "head", geometry.rescaled(person.seat, 1e-3))
    conductor = anatomy.conductor(None, {"inner_skull": person.layers[0]})
    return mne_gain(info, model.channel_names, person.positions, conductor, is_eeg=False)


def _inside(points: Points, skull: Mesh) -> Points:
    """Drawn in where they come too near it."""
    centre = skull.points.mean(0)
    rays, radii = geometry.unit(points - centre), np.linalg.norm(points - centre, axis=1)
    reach = geometry.ray_lengths(centre, rays, *skull) - CLEARANCE_MM
    return centre + rays * np.minimum(radii, reach)[:, None]
