"""Simulated recordings from brains that are not the template, for `wrong_heads.py`.

Nothing here comes from the package's simulator. Sources lie on the person's own folds, and EEG
passes through their own skull and scalp, at four times the template's resolution.
"""

import functools
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import mne
import nibabel
import numpy as np
from mne.transforms import Transform, apply_trans, get_ras_to_neuromag_trans
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.transform import Rotation

from esi_jax.head import anatomy, bem, geometry, layouts
from esi_jax.head.anatomy import Mesh
from esi_jax.head.geometry import Affine, Points
from esi_jax.support.cache import cache_folder, cached_arrays

LAYERS = ("inner_skull", "outer_skull", "outer_skin")
SKULLS = (0.006, 0.012, 0.024)  # S/m
CAPS = (19, 64, 128, 256)
DIGITISER_MM, COREGISTRATION_MM = 2.0, 3.0
TIMES = np.arange(-100, 51) / 250
WINDOW = (0.0, 0.2)
NOISE = {"eeg": 1e-6, "mag": 4e-14, "grad": 1e-12}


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
        return get_ras_to_neuromag_trans(*self.fiducials[[1, 0, 2]])


class Session(NamedTuple):
    """One sitting: what was recorded of the sensors, and the true field of each vertex."""

    label: str
    skull: float | None
    info: mne.Info
    gain: np.ndarray


class Case(NamedTuple):
    evoked: mne.Evoked
    centres: Points
    snr_db: float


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


def _onto(points: Points, mesh: Mesh) -> Points:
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
    return Person("colin27", halves, layers, marks, fiducials, np.eye(4))


def sample_ecog(data: Path) -> Person:
    """It has no electrodes, so it wears MNE's Colin27 cap, which is not the template's."""
    folder, halves = data / "heads/sample_ecog", []
    for side in ("lh", "rh"):
        white, _ = mne.read_surface(folder / f"surf/{side}.white")
        sphere, triangles = mne.read_surface(folder / f"surf/{side}.sphere.reg")
        coarse = resampled(Mesh(sphere, triangles), 2562)
        halves.append(_outwards(white[KDTree(sphere).query(coarse.points)[1]], coarse.triangles))
    layers = [resampled(Mesh(*mne.read_surface(folder / f"bem/{n}.surf")), 2562) for n in LAYERS]
    # The Talairach file starts from the scanner's frame, so the registered cortex is used instead.
    template = anatomy.cortex().points[:2562]
    spheres = anatomy.cortex("sphere").points
    right = KDTree(spheres[anatomy.HEMISPHERE_VERTICES :]).query(spheres[:2562])[1]
    template = np.vstack([template, anatomy.cortex().points[anatomy.HEMISPHERE_VERTICES + right]])
    own = np.vstack([half.points for half in halves])
    to_mni = np.eye(4)
    to_mni[:3] = np.linalg.lstsq(np.c_[own, np.ones(len(own))], template)[0].T
    cap = mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]
    marks = apply_trans(
        np.linalg.inv(to_mni), 1000 * np.vstack([*cap.values(), *anatomy.fiducials()])
    )
    electrodes = dict(zip(cap, _onto(marks[:-3], layers[2]), strict=True))
    return Person("sample_ecog", (halves[0], halves[1]), layers, electrodes, marks[-3:], to_mni)


def cap_names(person: Person, count: int) -> list[str]:
    """The 10-20 system, then whichever 10-05 electrode is farthest from those chosen."""
    known = {
        n: p for n, p in person.electrodes.items() if n.upper() in layouts.standard_positions()
    }
    known = {n: p for n, p in known.items() if n not in ("A1", "A2", "M1", "M2", "Nz")}
    names, points, chosen = list(known), np.array(list(known.values())), list(layouts.TEN_TWENTY)
    while len(chosen) < count:
        gaps, _ = KDTree([known[name] for name in chosen]).query(points)
        chosen.append(names[gaps.argmax()])
    return chosen


def misregistration(rng: np.random.Generator, points: Points) -> Affine:
    """A rigid error that moves these points by 3 mm on average."""
    turn, shift, centre = rng.normal(0, 0.01, 3), rng.normal(0, 1, 3), points.mean(0)
    size = np.linalg.norm(np.cross(turn, points - centre) + shift, axis=1).mean()
    rotation = Rotation.from_rotvec(turn * COREGISTRATION_MM / size).as_matrix()
    return nibabel.affines.from_matvec(
        rotation, centre - rotation @ centre + shift * COREGISTRATION_MM / size
    )


def _montage(
    person: Person, rng: np.random.Generator, **points: np.ndarray
) -> mne.channels.DigMontage:
    """As a digitiser reads the points: in the head's frame, and off by 2 mm."""

    def read(at: np.ndarray) -> np.ndarray:
        return (
            apply_trans(person.to_head, at + rng.normal(0, DIGITISER_MM / 3**0.5, at.shape)) / 1000
        )

    lpa, nasion, rpa = apply_trans(person.to_head, person.fiducials) / 1000
    scalp = points.pop("scalp", None)
    positions = {name: read(at) for name, at in points.items()}
    hsp = None if scalp is None else read(scalp)
    return mne.channels.make_dig_montage(positions, nasion, lpa, rpa, hsp, coord_frame="head")


def _inside(person: Person) -> Points:
    """The cortex, drawn in where it comes within 3 mm of the skull."""
    points, skull = person.cortex.points, person.layers[0]
    centre = skull.points.mean(0)
    rays, radii = geometry.unit(points - centre), np.linalg.norm(points - centre, axis=1)
    return (
        centre + rays * np.minimum(radii, geometry.ray_lengths(centre, rays, *skull) - 3)[:, None]
    )


def prepared(person: Person) -> Person:
    points, half = _inside(person), len(person.halves[0].points)
    halves = [
        mesh._replace(points=p)
        for mesh, p in zip(person.halves, np.split(points, [half]), strict=True)
    ]
    return person._replace(halves=(halves[0], halves[1]))


def sessions(person: Person) -> Iterator[Session]:
    """Each cap with each skull, and then MEG. Gains are for 1 A·m along each vertex's normal."""
    points, names = person.cortex.points, cap_names(person, max(CAPS))
    _, normals = geometry.areas_and_normals(*person.cortex)
    boundaries = functools.cache(lambda: bem.boundaries(person.layers))
    for number, skull in enumerate(SKULLS):
        rng = np.random.default_rng(number)
        # No cap sits twice alike.
        places = np.array([person.electrodes[name] for name in names])
        places = _onto(apply_trans(misregistration(rng, places), places), person.layers[2])

        def compute(skull: float = skull, places: Points = places) -> dict[str, np.ndarray]:
            gain = bem.eeg_gain(boundaries(), skull, places, points)
            return {"gain": np.einsum("csx,sx->cs", gain, normals).astype("f")}

        gain = cached_arrays(f"person-{person.name}-{skull}", compute)["gain"]
        montage = _montage(person, rng, **dict(zip(names, places, strict=True)))
        for count in CAPS:
            info = mne.create_info(names[:count], 250.0, "eeg").set_montage(montage)
            yield Session(str(count), skull, info, gain[:count] - gain[:count].mean(0))
    yield _meg_session(person, normals)


def _meg_session(person: Person, normals: Points) -> Session:
    rng, helmet = np.random.default_rng(9), layouts.helmet_info("neuromag")
    info = mne.create_info(helmet.ch_names, 250.0, helmet.get_channel_types())
    for own, vendor in zip(info["chs"], helmet["chs"], strict=True):
        own.update(loc=vendor["loc"], coil_type=vendor["coil_type"])
    # The helmet sits on this head as it does on the template.
    own = _inside(person)
    seat = geometry.similarity(
        apply_trans(person.to_mni, own), apply_trans(person.to_head, own), False
    )
    seat = geometry.rescaled(seat, 1e-3) @ anatomy.head_to_mri() @ helmet["dev_head_t"]["trans"]
    info["dev_head_t"] = Transform("meg", "head", seat)
    scalp = person.layers[2].points
    upper = scalp[apply_trans(person.to_head, scalp)[:, 2] > 20]
    info.set_montage(_montage(person, rng, scalp=upper[rng.choice(len(upper), 100, replace=False)]))

    def compute() -> dict[str, np.ndarray]:
        forward = own_forward(person, info, np.eye(4))
        gain = forward["sol"]["data"].reshape(len(info.ch_names), -1, 3)
        return {"gain": np.einsum("csx,sx->cs", gain, normals @ person.to_head[:3, :3].T)}

    return Session("MEG", None, info, cached_arrays(f"person-{person.name}-meg", compute)["gain"])


def subject_folder(person: Person) -> Path:
    folder = cache_folder() / "people" / person.name
    if not folder.exists():
        scratch = folder.with_name(f"{person.name}-partial")
        (scratch / "surf").mkdir(parents=True, exist_ok=True)
        for side, half in zip(("lh", "rh"), person.halves, strict=True):
            mne.write_surface(scratch / f"surf/{side}.white", *half, overwrite=True)
        shutil.move(scratch, folder)
    return folder


def own_conductor(person: Person, is_eeg: bool) -> mne.bem.ConductorModel:
    """As a user of MNE would make it: their own surfaces, with MNE's skull of 0.006 S/m."""
    path = subject_folder(person) / f"{'eeg' if is_eeg else 'meg'}-bem-sol.fif"
    if not path.exists():
        meshes = {n: resampled(mesh, 642) for n, mesh in zip(LAYERS, person.layers, strict=True)}
        mne.write_bem_solution(path, anatomy.conductor(0.006 if is_eeg else None, meshes))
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


def cases(person: Person, session: Session, repeats: int, seed: int) -> Iterator[Case]:
    """Noise alone, then one and two flat patches of 2–10 cm² at 0 and 10 dB, `repeats` times.

    Half of the noise's power is 1/f activity of the whole cortex. Two patches are at least 40 mm
    apart, and the weaker has at least half of the other's amplitude at the sensors.
    """
    rng, (points, triangles) = np.random.default_rng(seed), person.cortex
    areas, _ = geometry.areas_and_normals(points, triangles)
    graph = geometry.distance_graph(points, geometry.mesh_edges(triangles))
    levels = np.array([NOISE[kind] for kind in session.info.get_channel_types()])[:, None]
    gain, after = session.gain / levels, TIMES >= 0

    def noise() -> np.ndarray:
        spectrum = np.fft.rfft(rng.normal(size=(500, 4 * len(TIMES))))
        spectrum /= np.sqrt(np.maximum(np.fft.rfftfreq(4 * len(TIMES), 1 / 250), 2))
        brain = gain[:, rng.choice(len(areas), 500)] @ np.fft.irfft(spectrum)[:, : len(TIMES)]
        return (brain / brain.std() + rng.normal(size=brain.shape)) / np.sqrt(2)

    def patch(centre: int) -> np.ndarray:
        order = np.argsort(dijkstra(graph, indices=centre, limit=60))
        members = order[: np.searchsorted(np.cumsum(areas[order]), rng.uniform(2, 10)) + 1]
        envelope = np.exp(-(((TIMES - rng.uniform(0.06, 0.14)) / rng.uniform(0.02, 0.04)) ** 2))
        course = envelope * np.sin(2 * np.pi * rng.uniform(5, 15) * TIMES + rng.uniform(0, 6.3))
        signal = np.outer(gain[:, members] @ areas[members], course * after)
        return signal / np.linalg.norm(signal) * rng.uniform(0.5, 1)

    for _ in range(repeats):
        for count, snr_db in [(0, -np.inf), (1, 0), (1, 10), (2, 0), (2, 10)]:
            centres = rng.choice(len(areas), count, p=areas / areas.sum())
            while count == 2 and np.linalg.norm(np.subtract(*points[centres])) < 40:
                centres = rng.choice(len(areas), count, p=areas / areas.sum())
            data = noise()
            if count:
                signal = sum(map(patch, centres))
                data += signal * 10 ** (snr_db / 20) / np.sqrt((signal[:, after] ** 2).mean())
            evoked = mne.EvokedArray(data * levels, session.info, TIMES[0])
            yield Case(evoked, points[centres], snr_db)
