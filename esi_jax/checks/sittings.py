"""Recordings that are simulated from a person, by none of the package's code but its BEM.

Sources lie on the person's own folds, and EEG passes through their own skull and scalp, at four
times the template's resolution.
"""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import mne
import nibabel
import numpy as np
from mne.transforms import Transform, apply_trans
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from esi_jax.checks.people import Person, onto, own_forward, subject_folder
from esi_jax.head import anatomy, bem, geometry, layouts
from esi_jax.head.geometry import Affine, Points
from esi_jax.support.cache import cached_arrays
from esi_jax.support.files import replacing

SKULLS = (0.006, 0.012, 0.024)  # S/m
CAPS = (19, 64, 128, 256)
DIGITISER_MM, COREGISTRATION_MM = 2.0, 3.0
TIMES = np.arange(-100, 51) / 250
WINDOW = (0.0, 0.2)
NOISE = {"eeg": 1e-6, "mag": 4e-14, "grad": 1e-12}


class Sitting(NamedTuple):
    """One sitting: what was recorded of the sensors, and the true field of each vertex."""

    label: str
    skull: float | None
    info: mne.Info
    gain: np.ndarray


class Case(NamedTuple):
    """`sources` are the true currents in the window, at every vertex."""

    evoked: mne.Evoked
    centres: Points
    sources: sparse.csr_array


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


def sittings(person: Person) -> Iterator[Sitting]:
    """Each cap with each skull, and then MEG. Gains are for 1 A·m along each vertex's normal."""
    points, names = person.cortex.points, cap_names(person, max(CAPS))
    _, normals = geometry.areas_and_normals(*person.cortex)
    boundaries = functools.cache(lambda: bem.boundaries(person.layers))
    for number, skull in enumerate(SKULLS):
        rng = np.random.default_rng(number)
        # No cap sits twice alike.
        places = np.array([person.electrodes[name] for name in names])
        places = onto(apply_trans(misregistration(rng, places), places), person.layers[2])

        def compute(skull: float = skull, places: Points = places) -> dict[str, np.ndarray]:
            gain = bem.eeg_gain(boundaries(), skull, places, points)
            return {"gain": np.einsum("csx,sx->cs", gain, normals).astype("f")}

        gain = cached_arrays(f"person-{person.name}-{skull}", compute)["gain"]
        montage = _montage(person, rng, **dict(zip(names, places, strict=True)))
        for count in CAPS:
            info = mne.create_info(names[:count], 250.0, "eeg").set_montage(montage)
            yield Sitting(str(count), skull, info, gain[:count] - gain[:count].mean(0))
    yield _meg_sitting(person, normals)


def _meg_sitting(person: Person, normals: Points) -> Sitting:
    rng, helmet = np.random.default_rng(9), layouts.helmet_info("neuromag")
    info = mne.create_info(helmet.ch_names, 250.0, helmet.get_channel_types())
    for own, vendor in zip(info["chs"], helmet["chs"], strict=True):
        own.update(loc=vendor["loc"], coil_type=vendor["coil_type"])
    # The helmet sits on this head as it does on the template.
    own = person.cortex.points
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

    return Sitting("MEG", None, info, cached_arrays(f"person-{person.name}-meg", compute)["gain"])


@functools.lru_cache(maxsize=1)
def _read_forward(path: Path) -> mne.Forward:
    return mne.read_forward_solution(path)


def misregistered_forward(person: Person, skull: float | None) -> mne.Forward:
    """Return MNE's, for the largest cap that has this skull, whose electrodes the others share."""
    path = subject_folder(person) / f"{skull}-fwd.fif"
    if not path.exists():
        info = [sitting.info for sitting in sittings(person) if sitting.skull == skull][-1]
        error = misregistration(
            np.random.default_rng(int(1000 * (skull or 1))), person.cortex.points
        )
        with replacing(path) as scratch:
            mne.write_forward_solution(scratch, own_forward(person, info, error), overwrite=True)
    return _read_forward(path)


def cases(person: Person, sitting: Sitting, repeats: int, seed: int) -> Iterator[Case]:
    """Noise alone, then one and two flat patches of 2–10 cm² at 0 and 10 dB, `repeats` times.

    Half of the noise's power is 1/f activity of the whole cortex. Two patches are at least 40 mm
    apart, and the weaker has at least half of the other's amplitude at the sensors.
    """
    rng, (points, triangles) = np.random.default_rng(seed), person.cortex
    areas, _ = geometry.areas_and_normals(points, triangles)
    graph = geometry.distance_graph(points, geometry.mesh_edges(triangles))
    levels = np.array([NOISE[kind] for kind in sitting.info.get_channel_types()])[:, None]
    gain, after = sitting.gain / levels, TIMES >= 0

    def noise() -> np.ndarray:
        spectrum = np.fft.rfft(rng.normal(size=(500, 4 * len(TIMES))))
        spectrum /= np.sqrt(np.maximum(np.fft.rfftfreq(4 * len(TIMES), 1 / 250), 2))
        brain = gain[:, rng.choice(len(areas), 500)] @ np.fft.irfft(spectrum)[:, : len(TIMES)]
        return (brain / brain.std() + rng.normal(size=brain.shape)) / np.sqrt(2)

    def patch(centre: int) -> sparse.csr_array:
        order = np.argsort(dijkstra(graph, indices=centre, limit=60))
        members = order[: np.searchsorted(np.cumsum(areas[order]), rng.uniform(2, 10)) + 1]
        envelope = np.exp(-(((TIMES - rng.uniform(0.06, 0.14)) / rng.uniform(0.02, 0.04)) ** 2))
        course = envelope * np.sin(2 * np.pi * rng.uniform(5, 15) * TIMES + rng.uniform(0, 6.3))
        sizes = sparse.csr_array((areas[members], (members, 0 * members)), (len(areas), 1))
        currents = sizes @ sparse.csr_array((course * after)[None])
        return currents / np.linalg.norm(gain @ currents) * rng.uniform(0.5, 1)

    for _ in range(repeats):
        for count, snr_db in [(0, -np.inf), (1, 0), (1, 10), (2, 0), (2, 10)]:
            centres = rng.choice(len(areas), count, p=areas / areas.sum())
            while count == 2 and np.linalg.norm(np.subtract(*points[centres])) < 40:
                centres = rng.choice(len(areas), count, p=areas / areas.sum())
            data, currents = noise(), sparse.csr_array((len(areas), len(TIMES)))
            if count:
                currents = sum(map(patch, centres), currents)
                signal = gain @ currents
                data += signal * 10 ** (snr_db / 20) / np.sqrt((signal[:, after] ** 2).mean())
            evoked = mne.EvokedArray(data * levels, sitting.info, TIMES[0])
            yield Case(evoked, points[centres], currents[:, after])
