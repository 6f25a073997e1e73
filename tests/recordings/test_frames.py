"""One answer whatever the order, unit, frame and reference; and a word when a placement is poor."""

import json

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import Transform, apply_trans
from scipy.spatial.transform import Rotation

import esi_jax
from esi_jax import EsiWarning, InputError
from esi_jax.head import anatomy, geometry, layouts
from tests.helpers import relative_error

pytestmark = pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
VOLUME = {"method": "dipole_scan", "head": "template_volume", "head_options": {"spacing_mm": 25}}
NAMES = mne.channels.make_standard_montage("biosemi32").ch_names
TO_HEAD = np.linalg.inv(anatomy.head_to_mri())
FRAMES = {
    "head": lambda points: points,
    "ctf": lambda points: points[:, [1, 0, 2]] * [1, -1, 1],
    "mni": lambda points: apply_trans(anatomy.head_to_mri(), points),
}


@pytest.fixture(scope="module")
def person():
    """Electrodes, then fiducials, of a narrow head in its own frame; and a dipole's EEG in it."""
    standard = np.vstack(
        [layouts.look_up(NAMES, layouts.standard_positions()), anatomy.fiducials()]
    )
    points = apply_trans(TO_HEAD, standard) * [0.9, 1, 0.95]
    points[:32] += np.random.default_rng(0).normal(0, 0.002, (32, 3))
    info = mne.create_info(NAMES, 250, "eeg")
    info.set_montage(
        mne.channels.make_dig_montage(dict(zip(NAMES, points, strict=False)), coord_frame="head")
    )
    sphere = mne.make_sphere_model(*geometry.fit_sphere(points[:32]))
    dipole = {"rr": np.array([[-0.043, 0.006, 0.088]]), "nn": np.array([[0.0, 0, 1]])}
    forward = mne.make_forward_solution(
        info, None, mne.setup_volume_source_space(pos=dipole), sphere
    )
    times = np.arange(-30, 30) / 250
    data = np.outer(forward["sol"]["data"] @ [1, 3, 1], 2e-8 * np.hanning(60) * (times > 0))
    return points, data + np.random.default_rng(1).normal(0, 1e-7, data.shape)


def average(data, names):
    return mne.EvokedArray(data, mne.create_info(list(names), 250, "eeg"), -0.12)


def write(path, names, points, order="nxyz"):
    columns = dict(zip("nxyz", [names, *np.transpose(points)], strict=True))
    rows = [order, *zip(*(columns[key] for key in order), strict=True)]
    path.write_text("\n".join("\t".join(map(str, row)) for row in rows).replace("n", "name", 1))
    return path


@pytest.mark.parametrize("seed", range(12))
def test_one_answer_under_any_order_unit_frame_and_reference(person, tmp_path, seed):
    (points, data), rng = person, np.random.default_rng(seed)
    clue = ["fiducials", "names", "option", "sidecar"][seed % 4]
    names = NAMES if clue == "names" else [f"S{number}" for number in range(32)]
    labels = [*names, "LPA", "Nasion", "RPA"] if clue == "fiducials" else names
    points = points[: len(labels)]
    clean_file = write(tmp_path / "clean.tsv", labels, points)
    clean = esi_jax.analyze(
        average(data, names), electrodes=clean_file, electrode_frame="head", **VOLUME
    )
    assert np.linalg.norm(np.subtract(clean.peaks[0]["position_mm"], (-50, -25, 50))) < 1

    frame, options = list(FRAMES)[seed % 3], {}
    moved = FRAMES[frame](points)
    if clue == "option":
        options["electrode_frame"] = frame
    elif clue == "sidecar":
        system = {"head": "CapTrak", "ctf": "EEGLAB", "mni": "MNI305"}[frame]
        (tmp_path / "a_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": system}))
    else:
        moved = Rotation.random(rng=rng).apply(moved) + rng.normal(0, 0.05, 3)
    rows, channels = rng.permutation(len(labels)), rng.permutation(32)
    moved = rng.choice([1, 100, 1000]) * moved[rows]
    file = write(
        tmp_path / "a_electrodes.tsv", np.array(labels)[rows], moved, rng.permutation([*"nxyz"])
    )
    unit, factor = [("V", 1), ("mV", 1e3), ("uV", 1e6)][rng.integers(3)]
    reference = data[rng.choice(32, 2, replace=False)].mean(0)
    evoked = average(factor * (data - reference)[channels], np.array(names)[channels])
    result = esi_jax.analyze(evoked, electrodes=file, unit=unit, **options, **VOLUME)
    assert relative_error(result.stc.data, clean.stc.data) < 1e-3


def test_an_unknown_or_contradicted_frame_is_named(person, tmp_path):
    (points, data), numbers = person, [f"S{number}" for number in range(32)]
    turned = FRAMES["ctf"](points[:32])
    with pytest.warns(EsiWarning, match="electrode_frame=") as caught:
        file = write(tmp_path / "a.tsv", numbers, turned)
        esi_jax.analyze(average(data, numbers), electrodes=file, **VOLUME)
    assert "wide as it is long" in str(caught[1].message)
    file = write(tmp_path / "b.tsv", NAMES, turned)
    with pytest.raises(InputError, match="contradicts the electrodes' names"):
        esi_jax.analyze(average(data, NAMES), electrodes=file, electrode_frame="head", **VOLUME)


def test_swapped_and_missing_positions_are_named(person, tmp_path):
    points, evoked = person[0][:32].copy(), average(person[1], NAMES)
    clean = esi_jax.analyze(
        evoked, electrodes=write(tmp_path / "a.tsv", NAMES, points), bads=["Oz"], **VOLUME
    )
    points[NAMES.index("Oz")] = np.nan
    result = esi_jax.analyze(evoked, electrodes=write(tmp_path / "a.tsv", NAMES, points), **VOLUME)
    assert "Dropped, no known position: Oz." in result.notes
    assert relative_error(result.stc.data, clean.stc.data) < 1e-4
    with pytest.raises(InputError, match="no value in its column z"):
        file = write(tmp_path / "a.tsv", NAMES, points * [1, 1, np.nan])
        esi_jax.analyze(evoked, electrodes=file, **VOLUME)
    pair = [NAMES.index("F3"), NAMES.index("F4")]
    points[pair] = points[pair[::-1]]
    with pytest.warns(EsiWarning) as caught:
        esi_jax.analyze(evoked, electrodes=write(tmp_path / "a.tsv", NAMES, points), **VOLUME)
    assert str(caught[0].message).startswith("F3, F4 lie far")


def test_a_standard_montage_is_no_measurement(person):
    evoked = average(person[1], NAMES)
    by_name = esi_jax.localize(evoked, **VOLUME).data
    for montage in ("biosemi32", "colin27_1020"):
        assert (
            relative_error(esi_jax.localize(evoked.set_montage(montage), **VOLUME).data, by_name)
            < 1e-5
        )


def test_meg_with_no_head_position_gets_a_typical_one_and_a_warning(evoked):
    evoked.pick("mag").info["dig"].clear()
    helmet = layouts.lowered_helmet(layouts.locations(evoked.info))
    evoked.info["dev_head_t"] = Transform("meg", "head", helmet)
    seated = esi_jax.localize(evoked, **VOLUME)
    evoked.info["dev_head_t"] = Transform("meg", "head")
    with pytest.warns(EsiWarning, match="was not measured"):
        assert relative_error(esi_jax.localize(evoked, **VOLUME).data, seated.data) < 1e-5


def test_digitised_points_in_another_frame_are_left_out(evoked):
    clean = esi_jax.localize(evoked.pick("mag"), **VOLUME)
    for point in evoked.info["dig"][5:9]:
        point.update(kind=FIFF.FIFFV_POINT_EXTRA, coord_frame=FIFF.FIFFV_COORD_DEVICE)
    assert relative_error(esi_jax.localize(evoked, **VOLUME).data, clean.data) < 1e-5


def test_on_scalp_meg_of_a_small_head_is_localised_on_a_smaller_template():
    size, scalp = 0.85, anatomy.scalp().points
    scalp = apply_trans(TO_HEAD, scalp[scalp[:, 2] > -10][::16] / 1000) * size
    centre, source = geometry.fit_sphere(scalp)[0], np.array([-0.05, -0.025, 0.05])
    info = mne.create_info(len(scalp), 250, "mag")
    info["dev_head_t"] = Transform("meg", "head")
    for channel, point in zip(info["chs"], scalp, strict=True):
        out = geometry.unit(point - centre)
        across = geometry.unit(np.cross(out, [0.1, 0.2, 1]))
        channel["loc"][:] = [*point + 0.007 * out, *across, *np.cross(out, across), *out]
        channel["coil_type"] = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    dipole = {"rr": size * apply_trans(TO_HEAD, [source]), "nn": np.array([[0.0, 0, 1]])}
    src, sphere = mne.setup_volume_source_space(pos=dipole), mne.make_sphere_model(centre, None)
    field = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"][:, 1]
    with pytest.warns(EsiWarning, match="no measured head position"):
        result = esi_jax.analyze(mne.EvokedArray(np.outer(field, [1e-8]), info), **VOLUME)
    np.testing.assert_allclose(result.peaks[0]["position_mm"], 1000 * source)
    assert result.peaks[0]["amplitude"] == pytest.approx(1e-8, rel=0.3)
