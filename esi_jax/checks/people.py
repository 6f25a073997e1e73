"""A person who is not the template, and the forward that a user of MNE would make for them."""

from pathlib import Path
from typing import NamedTuple

import mne
import nibabel
import numpy as np
from mne.transforms import Transform
from scipy.spatial import ConvexHull

from esi_jax.head import anatomy, geometry, layouts
from esi_jax.head.anatomy import Mesh
from esi_jax.head.geometry import Affine, Points
from esi_jax.support.cache import cache_folder
from esi_jax.support.files import replacing

LAYERS = ("inner_skull", "outer_skull", "outer_skin")


class Person(NamedTuple):
    """In mm, in the MRI's frame. `halves` are the hemispheres and `to_mni` is affine."""

    name: str
    halves: tuple[Mesh, Mesh]
    layers: list[Mesh]
    electrodes: dict[str, np.ndarray]
    fiducials: Points
    to_mni: Affine

    @property
    def cortex(self) -> Mesh:
        left, right = self.halves
        triangles = np.vstack([left.triangles, right.triangles + len(left.points)])
        return Mesh(np.vstack([left.points, right.points]), triangles)

    @property
    def to_head(self) -> Affine:
        return layouts.to_head_frame(self.fiducials)


def _outwards(points: Points, triangles: np.ndarray) -> Mesh:
    points = np.array(points, float)
    inverted = np.linalg.det(points[triangles] - points.mean(0)).sum() < 0
    return Mesh(points, np.array(triangles[:, ::-1] if inverted else triangles, int))


def resampled(mesh: Mesh, count: int) -> Mesh:
    """A closed surface on the first `count` directions of an icosahedron's subdivisions."""
    rays, centre = geometry.unit(anatomy.cortex("sphere").points[:count]), mesh.points.mean(0)
    triangles = ConvexHull(rays).simplices
    triangles = np.where(np.linalg.det(rays[triangles])[:, None] < 0, triangles[:, ::-1], triangles)
    return Mesh(centre + rays * geometry.ray_lengths(centre, rays, *mesh)[:, None], triangles)


def onto(points: Points, mesh: Mesh) -> Points:
    corners, shares = geometry.nearest_on_mesh(points, *mesh)
    return np.einsum("pc,pcx->px", shares, mesh.points[corners])


def colin27(data: Path) -> Person:
    def read(name: str) -> tuple:
        return nibabel.load(data / f"heads/colin27/{name}.surf.gii").agg_data(
            ("pointset", "triangle")
        )

    points, triangles = read("cortex_8196")
    half, is_left = len(points) // 2, triangles[:, 0] < len(points) // 2
    halves = (
        _outwards(points[:half], triangles[is_left]),
        _outwards(points[half:], triangles[~is_left] - half),
    )
    layers = [_outwards(*read(f"{name}_2562")) for name in ("iskull", "oskull", "scalp")]
    rows = [line.split() for line in (data / "heads/colin27/ext1020.sfp").read_text().splitlines()]
    marks = {name: np.array(xyz, float) for name, *xyz in rows}
    fiducials = np.array([marks.pop(f"spm{name}") for name in ("lpa", "nas", "rpa")])
    person = Person("colin27", halves, layers, marks, fiducials, np.eye(4))
    left, right = np.split(_inside(person), [half])
    return person._replace(
        halves=(halves[0]._replace(points=left), halves[1]._replace(points=right))
    )


def _inside(person: Person) -> Points:
    """The cortex, drawn in where it comes within 3 mm of the skull."""
    points, skull = person.cortex.points, person.layers[0]
    centre = skull.points.mean(0)
    rays, radii = geometry.unit(points - centre), np.linalg.norm(points - centre, axis=1)
    return (
        centre + rays * np.minimum(radii, geometry.ray_lengths(centre, rays, *skull) - 3)[:, None]
    )


def subject_folder(person: Person) -> Path:
    folder = cache_folder() / "people" / person.name
    (folder / "surf").mkdir(parents=True, exist_ok=True)
    for side, half in zip(("lh", "rh"), person.halves, strict=True):
        if not (path := folder / f"surf/{side}.white").exists():
            with replacing(path) as scratch:
                mne.write_surface(scratch, *half)
    return folder


def own_conductor(person: Person, is_eeg: bool) -> mne.bem.ConductorModel:
    """As a user of MNE would make it: their own surfaces, with MNE's skull of 0.006 S/m."""
    path = subject_folder(person) / f"{'eeg' if is_eeg else 'meg'}-bem-sol.fif"
    if not path.exists():
        meshes = {n: resampled(mesh, 642) for n, mesh in zip(LAYERS, person.layers, strict=True)}
        with replacing(path) as scratch:  # another job may be making it too
            mne.write_bem_solution(scratch, anatomy.conductor(0.006 if is_eeg else None, meshes))
    return mne.read_bem_solution(path)


def own_trans(person: Person, error: Affine) -> Transform:
    return Transform("head", "mri", geometry.rescaled(error @ np.linalg.inv(person.to_head), 1e-3))


def own_forward(person: Person, info: mne.Info, error: Affine) -> mne.Forward:
    """MNE's forward of the person's own cortex, with the sensors misplaced by `error`."""
    folder = subject_folder(person)
    src = mne.setup_source_space(folder.name, "all", subjects_dir=folder.parent, add_dist=False)
    conductor = own_conductor(person, "eeg" in info.get_channel_types())
    return mne.make_forward_solution(
        info, own_trans(person, error), src, conductor, on_inside="ignore"
    )
