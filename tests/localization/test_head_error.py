"""Positions, regions and probabilities when the head is not exactly known."""

import mne
import numpy as np
import pytest
import scipy
from mne.transforms import apply_trans
from scipy import fft, signal
from scipy.spatial.transform import Rotation

import esi_jax
from esi_jax.head import anatomy, geometry, layouts
from esi_jax.head.placement import Digitisation, place_on_template
from esi_jax.head.shape import CENTRE, Landmarks, fit_shape
from esi_jax.localization import colour
from esi_jax.support.notes import Notes
from tests.helpers import template


def test_the_colour_of_autoregressive_noise_is_taken_out():
    noise = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).normal(size=(2000, 500)))
    excess = colour.excess(colour.autocorrelation(noise[:20, 100:400]), 40)
    spectrum = 0.36 / (1.64 - 1.6 * np.cos(np.pi * np.arange(1, 40) / 40))
    np.testing.assert_allclose(excess[1:] ** 2, np.maximum(spectrum, 1), rtol=0.3)
    corrected = noise[:, 400:440] - noise[:, 100:400].mean(1, keepdims=True)
    slow = fft.dct(colour.weighted(corrected, 1 / excess), norm="ortho")[:, :6]
    np.testing.assert_allclose(slow.std(0), 1, atol=0.15)


def test_the_fit_finds_a_known_pose_and_stretch():
    scalp = anatomy.scalp().points[anatomy.scalp().points[:, 2] > -30][::8]
    marks, brain = 1000 * anatomy.fiducials(), anatomy.cortex().points[::100]
    turn = Rotation.from_rotvec([0.2, -0.1, 0.3])

    def person(points):
        return turn.apply((points - CENTRE) * [0.88, 0.97, 0.92]) + 20

    pose, shape = fit_shape(Landmarks(person(marks), marks, np.full((3, 1), 6.0)), person(scalp))
    errors = np.linalg.norm(apply_trans(pose, person(brain)) - shape(brain), axis=1)
    assert errors.mean() < 2  # a digitiser's own error; the priors hold the fit back a little
    np.testing.assert_allclose(shape.undo(shape(brain)), brain, atol=1e-9)


def test_the_height_of_the_ear_points_hardly_moves_the_brain():
    def brain(height_mm):
        marks = np.array([[-83, -20, height_mm], [0, 85, -41], [83, -20, height_mm]]) / 1000
        to_head, scalp = layouts.to_head_frame(marks), anatomy.scalp().points / 1000
        measured = (apply_trans(to_head, x) for x in (marks, scalp[scalp[:, 2] > -0.02][::10]))
        fit = place_on_template(info, Digitisation(*measured), Notes())
        return 1000 * apply_trans(np.linalg.inv(to_head), fit.to_head(points) / 1000)

    info, points = mne.create_info(1, 100, "misc"), anatomy.cortex().points[::100]
    # SPM's ear points lie 24 mm below MNE's. A fit by the fiducials alone would follow them.
    assert np.linalg.norm(brain(-65) - brain(-41), axis=1).mean() < 24 / 10


@pytest.fixture(scope="module")
def stranger():
    """A dipole in MNE's sphere, under 64 electrodes on a head that is smaller than the template."""
    names, rng = mne.channels.make_standard_montage("biosemi64").ch_names, np.random.default_rng(0)
    points = np.vstack([layouts.look_up(names, layouts.standard_positions()), anatomy.fiducials()])
    points = apply_trans(np.linalg.inv(anatomy.head_to_mri()), points) * [0.97, 0.87, 0.95]
    cap = dict(zip(names, points[:64] + rng.normal(0, 0.001, (64, 3)), strict=True))
    montage = mne.channels.make_dig_montage(cap, *points[[65, 64, 66]], coord_frame="head")
    info = mne.create_info(names, 250, "eeg").set_montage(montage)
    truth, times = np.array([-0.04, 0.01, 0.08]), np.arange(-60, 30) / 250
    src = mne.setup_volume_source_space(pos={"rr": truth[None], "nn": np.eye(3)[2:]})
    sphere = mne.make_sphere_model(*geometry.fit_sphere(points[:64]))
    field = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"] @ [1, 3, 1]
    course = 1e-8 * np.exp(-(((times - 0.06) / 0.02) ** 2))
    noise = rng.normal(0, 3e-7, (64, 90))
    return mne.EvokedArray(np.outer(field, course) + noise, info, times[0]), 1000 * truth, noise


@pytest.mark.parametrize("method", ["leadnet", "patch_posterior"])
def test_a_source_in_another_head_is_one_peak_with_the_truth_in_its_region(stranger, method):
    evoked, truth, noise = stranger
    result = esi_jax.analyze(evoked, method=method, window=[0, None])
    (peak,) = [peak for peak in result.peaks if peak["probability"] > 0.5]
    assert result.head_error == "digitised"
    assert np.linalg.norm(peak["position_head_mm"] - truth) < min(12, peak["region_90_radius_mm"])
    assert peak["region_90_radius_mm"] < 32
    assert abs(peak["amplitude"]) == pytest.approx(33e-9, rel=0.5)
    by_name = esi_jax.analyze(
        evoked.copy().set_montage("biosemi64"), method=method, window=[0, None]
    )
    assert by_name.head_error == "names"
    assert by_name.peaks[0]["region_90_radius_mm"] > peak["region_90_radius_mm"]
    with pytest.warns(esi_jax.EsiWarning, match="No source found"):
        quiet = mne.EvokedArray(noise, evoked.info, evoked.tmin)
        assert not esi_jax.analyze(quiet, method=method, window=[0, None]).peaks


def test_ongoing_activity_with_no_baseline_is_noise_and_not_further_sources():
    model, rng = template(), np.random.default_rng(0)
    background = model.gain[..., 0] @ rng.normal(size=(1024, 90))
    field = model.gain[:, 300, 0] - model.gain[:, 300, 0].mean()
    data = np.outer(field / field.std(), 2 * np.hanning(90)) + background / background.std()
    evoked = mne.EvokedArray(1e-5 * data, mne.create_info(model.channel_names, 250, "eeg"))
    (peak,) = esi_jax.analyze(evoked).peaks
    assert np.linalg.norm(peak["position_mm"] - model.space.positions[300]) < 12


def test_data_with_no_noise_give_one_peak(stranger):
    evoked, truth, noise = stranger
    clean = mne.EvokedArray(evoked.data - noise, evoked.info, evoked.tmin)
    (peak,) = esi_jax.analyze(clean, window=[0, None]).peaks
    assert np.linalg.norm(peak["position_head_mm"] - truth) < 12


def test_an_exact_forward_loses_no_accuracy_to_its_wider_region(
    evoked, fixed_forward, noise_cov, true_source
):
    auto, exact, released = (
        esi_jax.analyze(evoked, fixed_forward, noise_cov, **options)
        for options in ({}, {"head_error": "none"}, {"method": "leadnet_v1"})
    )
    assert (auto.head_error, exact.head_error) == ("mri", "none")
    np.testing.assert_array_equal(released.stc.data, exact.stc.data)
    for result in (auto, exact):
        (peak,) = result.peaks
        np.testing.assert_allclose(
            peak["position_head_mm"], 1000 * fixed_forward["source_rr"][true_source], atol=0.3
        )
        assert peak["amplitude"] == pytest.approx(20e-9, rel=0.1)
    assert exact.peaks[0]["region_90_radius_mm"] < 1 < 7 < auto.peaks[0]["region_90_radius_mm"]


@pytest.mark.parametrize("n_times", [4, 31, 200])
def test_the_noise_in_each_cosine_is_that_of_its_whole_covariance(n_times):
    correlation = 0.9 ** np.arange(60) * np.cos(np.arange(60) / 3)
    covariance = scipy.linalg.toeplitz(np.pad(correlation, (0, n_times))[:n_times])
    expected = np.diag(scipy.fft.dctn(covariance, norm="ortho"))[1:]
    np.testing.assert_allclose(colour.excess(correlation, n_times)[1:] ** 2, expected.clip(1))


@pytest.mark.parametrize(
    ("ear", "nasion", "most_mm"),
    [((86, -20, -48), (0, 87, -40), 3.5), ((83, -20, -65), (1, 85, -41), 7), (None, None, 3.5)],
    ids=["10-05", "SPM", "MNE"],
)
def test_the_brain_is_placed_well_whichever_ear_points_were_digitised(ear, nasion, most_mm):
    marks = anatomy.fiducials()
    if ear:
        marks = np.array([np.multiply(ear, [-1, 1, 1]), nasion, ear]) / 1000
    scalp = anatomy.scalp().points[anatomy.scalp().points[:, 2] > -10][::12] / 1000
    info = mne.create_info(len(scalp), 250, "eeg")
    for channel, point in zip(info["chs"], scalp, strict=True):
        channel["loc"][:3] = point
    placed = place_on_template(info, Digitisation(marks), Notes())
    brain = anatomy.cortex().points[::100]
    assert np.linalg.norm(placed.to_head(brain) - brain, axis=1).mean() < most_mm
