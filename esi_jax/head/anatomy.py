"""The fsaverage template, from the surfaces inside nilearn's and MNE's own wheels."""

import functools
import tempfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import ConvexHull

from esi_jax.head.geometry import Points, Triangles, ray_lengths, unit
from esi_jax.support.cache import cached_arrays, cached_folder

FSAVERAGE = Path(str(resources.files("mne"))) / "data" / "fsaverage"
THINNEST_CORTEX_MM = 1.0
HEMISPHERE_VERTICES = 10_242
SOFT_CONDUCTIVITY = 0.3  # S/m
SKULL_CONDUCTIVITY = 0.006  # S/m, as in MNE
# A skull 25 times less conductive than the scalp. MNE's default is 50, and the mean of the
# measurements that McCann et al. (2019) reviewed is 20.
REAL_SKULL = 0.012
BEM_VERTICES = 642  # ico-3
SKULL_MM = 6.0
NECK_MM = 40.0


class Mesh(NamedTuple):
    points: Points  # mm
    triangles: Triangles


@functools.cache
def cortex(surface: str = "white_matter") -> Mesh:
    """Both fsaverage5 hemispheres, left first: `white_matter`, `inflated` or `sphere`."""
    arrays = _fsaverage5()
    return Mesh(arrays[surface].astype(float), arrays["triangles"].astype(int))


def sulcal_depth() -> Float[np.ndarray, "vertices"]:
    return _fsaverage5()["sulcal"]


@functools.cache
def medial_wall() -> Bool[np.ndarray, "vertices"]:
    """Return the vertices that close each hemisphere, where the surface has no cortex on it."""

    def read() -> dict[str, np.ndarray]:
        from nilearn.datasets import load_fsaverage_data  # takes seconds

        halves = load_fsaverage_data("fsaverage5", data_type="thickness").data.parts
        return {"thickness": np.concatenate([halves["left"], halves["right"]])}

    return cached_arrays("fsaverage5-thickness", read)["thickness"] < THINNEST_CORTEX_MM


@functools.cache
def _fsaverage5() -> dict[str, np.ndarray]:
    def read() -> dict[str, np.ndarray]:
        from nilearn.datasets import load_fsaverage, load_fsaverage_data  # takes seconds

        meshes, sides = load_fsaverage("fsaverage5"), ("left", "right")
        depths = load_fsaverage_data("fsaverage5", data_type="sulcal").data.parts
        left, right = (meshes["white_matter"].parts[side].faces for side in sides)
        return {
            name: np.concatenate([meshes[name].parts[side].coordinates for side in sides])
            for name in ("white_matter", "inflated", "sphere")
        } | {
            "triangles": np.concatenate([left, right + HEMISPHERE_VERTICES]),
            "sulcal": np.concatenate([depths[side] for side in sides]),
        }

    return cached_arrays("fsaverage5", read)


@functools.cache
def scalp() -> Mesh:
    return _read_mesh("fsaverage-head.fif")


@functools.cache
def layers(n_vertices: int = BEM_VERTICES) -> dict[str, Mesh]:
    """Inner skull, outer skull and scalp, resampled along common rays so that they never cross.

    The outer skull is derived, not segmented: up to 6 mm outside the inner one.
    """
    inner_skull = _read_mesh("fsaverage-inner_skull-bem.fif")
    centre = inner_skull.points.mean(0)
    rays = unit(cortex("sphere").points[:n_vertices])
    triangles = ConvexHull(rays).simplices
    inward = np.linalg.det(rays[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    inner = ray_lengths(centre, rays, *inner_skull)
    skin = np.clip(ray_lengths(centre, rays, *scalp()), inner + 4, inner + NECK_MM)
    outer = inner + np.minimum(SKULL_MM, (skin - inner) / 2)
    lengths = {"inner_skull": inner, "outer_skull": outer, "outer_skin": skin}
    return {name: Mesh(centre + rays * r[:, None], triangles) for name, r in lengths.items()}


def conductor(
    skull_conductivity: float | None, meshes: Mapping[str, Mesh] | None = None
) -> mne.bem.ConductorModel:
    """The BEM solution: three layers, or for `None` the inner skull alone, which suits MEG.

    That of the template's own `layers` is cached; `meshes` takes their place.
    """
    if meshes is not None:
        return _solve(meshes, skull_conductivity)
    name = "template-bem-sol.fif"

    def write(folder: Path) -> None:
        mne.write_bem_solution(folder / name, _solve(layers(), skull_conductivity), verbose="error")

    folder = cached_folder(f"conductor-{skull_conductivity}", write)
    return mne.read_bem_solution(folder / name, verbose="error")


def _solve(meshes: Mapping[str, Mesh], skull_conductivity: float | None) -> mne.bem.ConductorModel:
    conductivity = [SOFT_CONDUCTIVITY]
    if skull_conductivity is not None:
        conductivity += [skull_conductivity, SOFT_CONDUCTIVITY]
    with tempfile.TemporaryDirectory() as subjects_dir:
        folder = Path(subjects_dir, "template", "bem")
        folder.mkdir(parents=True)
        for name, mesh in meshes.items():
            mne.write_surface(folder / f"{name}.surf", *mesh, verbose="error")
        model = mne.make_bem_model("template", None, conductivity, subjects_dir, "error")
    return mne.make_bem_solution(model, verbose="error")


def fiducials() -> Points:
    """The template's left ear, nasion and right ear, in metres."""
    points, _ = mne.io.read_fiducials(FSAVERAGE / "fsaverage-fiducials.fif", verbose="error")
    return np.array([point["r"] for point in sorted(points, key=lambda p: p["ident"])], float)


def head_to_mri() -> Float[np.ndarray, "4 4"]:
    """From MNE's fiducial-based head frame to fsaverage's MRI frame, in metres."""
    return mne.read_trans(FSAVERAGE / "fsaverage-trans.fif", verbose="error")["trans"]


def _read_mesh(name: str) -> Mesh:
    surface = mne.read_bem_surfaces(FSAVERAGE / name, verbose="error")[0]
    return Mesh(surface["rr"] * 1000, surface["tris"])
