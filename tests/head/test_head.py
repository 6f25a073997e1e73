import subprocess
import sys

import mne
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull

from esi_jax import InputError
from esi_jax.head import anatomy, bem, geometry, layouts
from esi_jax.head.forward import from_forward
from esi_jax.head.model import HeadModel
from esi_jax.head.space import brain_grid, cortex_parcels
from esi_jax.head.template import template_sensors
from esi_jax.support.cache import cached_arrays
from tests.helpers import relative_error, template


def test_parcels_are_connected_and_tile_the_cortex():
    space = cortex_parcels(1024)
    points, triangles = anatomy.cortex()
    edges = geometry.mesh_edges(triangles)
    inner = edges[space.parcels[edges[:, 0]] == space.parcels[edges[:, 1]]]
    assert connected_components(geometry.distance_graph(points, inner))[0] == 1024
    whole = (
        mne.surface.complete_surface_info({"rr": points, "tris": triangles})["tri_area"].sum() / 100
    )
    assert space.areas.sum() == pytest.approx(whole)
    assert 0.5 < space.areas.min() < space.areas.max() < 2.5
    left = space.vertices[: space.part_sizes[0]]
    np.testing.assert_array_equal(space.positions[: len(left)], points[left])


@pytest.mark.parametrize(("name", "likeness"), [("template_eeg", 0.95), ("deep_meg", 0.97)])
def test_lead_field_resembles_a_spheres(name, likeness):
    is_eeg = name == "template_eeg"
    model = template(
        name, **({"n_sources": 20484} if is_eeg else {"true_spacing_mm": None})
    ).fixed()
    sensors = template_sensors(
        *(("biosemi64", None, "all") if is_eeg else (None, "neuromag", "mag"))
    ).sensors
    centre, radius = geometry.fit_sphere(template().sensor_positions / 1000)
    offsets = model.space.positions / 1000 - centre
    picks = np.flatnonzero((np.linalg.norm(offsets, axis=1) < 0.07) & (offsets[:, 2] > 0.03))
    picks = picks[:: len(picks) // 40]
    dipoles = {"rr": model.space.positions[picks] / 1000, "nn": model.space.normals[picks]}
    sphere = mne.make_sphere_model(centre, radius)
    forward = mne.make_forward_solution(
        sensors, None, mne.setup_volume_source_space(pos=dipoles), sphere
    )
    expected = mne.convert_forward_solution(forward, force_fixed=True)["sol"]["data"]
    ours = model.gain[:, picks, 0] / model.space.moments[picks]
    assert (
        np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(ours.T, expected.T, strict=True)])
        > likeness
    )
    assert 0.5 < np.median(ours.std(0) / expected.std(0)) < 2


@pytest.mark.parametrize("skull", [0.006, 0.1])
def test_own_boundary_elements_equal_mnes(skull):
    rays = geometry.unit(anatomy.cortex("sphere").points[:162])
    triangles = ConvexHull(rays).simplices
    triangles = np.where(np.linalg.det(rays[triangles])[:, None] < 0, triangles[:, ::-1], triangles)
    radii = {"inner_skull": 78, "outer_skull": 84, "outer_skin": 90}
    meshes = {n: anatomy.Mesh(rays * r * [0.9, 1.1, 1], triangles) for n, r in radii.items()}
    electrodes = 1.01 * meshes["outer_skin"].points[triangles[::10]].mean(1)
    sources = np.random.default_rng(0).uniform(-35, 35, (20, 3))
    info = mne.create_info(len(electrodes), 100, "eeg")
    for channel, point in zip(info["chs"], electrodes, strict=True):
        channel["loc"][:] = [*point / 1000, *np.zeros(9)]
    src = mne.setup_volume_source_space(pos={"rr": sources / 1000, "nn": rays[:20]})
    expected = mne.make_forward_solution(
        info, mne.transforms.Transform("head", "mri"), src, anatomy.conductor(skull, meshes)
    )["sol"]["data"]
    gain = bem.eeg_gain(bem.boundaries(list(meshes.values())), skull, electrodes, sources)
    assert relative_error(gain.reshape(len(gain), -1), expected) < 1e-4


def test_deep_meg_grids_have_about_the_papers_sizes():
    assert len(brain_grid(15).areas) == pytest.approx(494, rel=0.15)
    assert len(brain_grid(5).areas) == pytest.approx(13467, rel=0.15)


@pytest.mark.parametrize(
    ("montage", "system", "count"),
    [("standard_1020", None, 90), ("GSN-HydroCel-128", None, 128), ("biosemi32", "ctf151", 183)],
)
def test_sensors_land_on_the_template(montage, system, count):
    sensors = template_sensors(montage, system, "all").sensors
    assert len(sensors.ch_names) == count
    eeg = layouts.locations(sensors)[mne.pick_types(sensors, eeg=True)] * 1000
    assert np.median(np.linalg.norm(eeg[:, None] - anatomy.scalp().points, axis=-1).min(1)) < 10


@pytest.mark.parametrize("surf_ori", [False, True])
def test_any_form_of_a_forward_gives_mnes_fixed_gain(forwards, fixed_forward, surf_ori):
    model = from_forward(
        mne.convert_forward_solution(forwards["surface"], surf_ori=surf_ori)
    ).fixed()
    assert relative_error(model.gain[..., 0], fixed_forward["sol"]["data"]) < 1e-5
    left = model.space.vertices[: model.space.part_sizes[0]]
    np.testing.assert_allclose(
        model.space.positions[: len(left)], anatomy.cortex().points[left], atol=1e-2
    )


def test_head_model_survives_saving():
    model = template(n_sources=100, true_skull_conductivity=0.006)
    loaded = HeadModel.from_arrays({name: np.asarray(x) for name, x in model.to_arrays().items()})
    assert (loaded.channel_names, loaded.space.pooled) == (model.channel_names, True)
    np.testing.assert_array_equal(loaded.truth.gain, model.gain)


def test_impossible_heads_are_refused():
    with pytest.raises(InputError, match="20484"):
        template(n_sources=30000)
    with pytest.raises(InputError, match="did you mean 'biosemi64'"):
        template(montage="biosemi_64")


def test_jobs_that_start_together_compute_once(tmp_path, monkeypatch):
    monkeypatch.setenv("ESI_JAX_CACHE", str(tmp_path))
    job = (
        "import os, time; from esi_jax.support.cache import cached_arrays;"
        "print(cached_arrays('shared', lambda: time.sleep(1) or {'by': os.getpid()})['by'])"
    )
    jobs = [subprocess.Popen([sys.executable, "-c", job], stdout=subprocess.PIPE) for _ in range(3)]
    assert len({int(job.communicate()[0]) for job in jobs}) == 1


def test_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("ESI_JAX_CACHE", str(tmp_path))
    cached_arrays("entry", lambda: {"value": 1})
    path = next(tmp_path.rglob("entry.npz"))
    path.write_bytes(path.read_bytes()[:40])
    assert cached_arrays("entry", lambda: {"value": 2})["value"] == 2
