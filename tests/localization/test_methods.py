"""What a method does goes by its record, and its warnings reach every caller."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import mne
import numpy as np
import pytest

import esi_jax
from esi_jax.report.wording import methods_paragraph
from esi_jax.solvers import SOLVERS
from esi_jax.solvers.common import solver

SMALL = {"head_options": {"n_sources": 100}}


@pytest.fixture(scope="module")
def epochs():
    evoked = esi_jax.example_evoked()
    noise = np.random.default_rng(0).normal(0, 1e-6, (6, *evoked.data.shape))
    return mne.EpochsArray(evoked.data + noise, evoked.info, tmin=evoked.tmin)


def test_a_partial_of_a_solver_is_that_solver(epochs):
    named = esi_jax.analyze(epochs, method="dspm", options={"snr": 5}, **SMALL)
    partial = esi_jax.analyze(epochs, method=functools.partial(SOLVERS["dspm"], snr=5), **SMALL)
    assert (partial.unit, partial.provenance) == ("dSPM", named.provenance)
    np.testing.assert_array_equal(partial.residual.data, named.residual.data)


@pytest.mark.parametrize("name", ["lcmv", "dspm", "leadnet", "patch_posterior"])
def test_a_users_function_is_not_taken_for_ours_by_its_name(epochs, name):
    def results(name):
        def function(sensors, head):
            return head.lead_field.T @ sensors

        function.__name__ = name
        localizer = esi_jax.make_localizer(epochs, method=function, **SMALL)
        return localizer.analyze(epochs), next(
            localizer.localize_epochs(epochs, filter_of_average=True)
        )

    (average, trial), (expected, expected_trial) = results(name), results("mine")
    np.testing.assert_array_equal(average.stc.data, expected.stc.data)
    np.testing.assert_array_equal(trial.data, expected_trial.data)
    assert f"own function {name}" in methods_paragraph(average, None)


def test_a_new_solver_says_all_about_itself_in_one_place(epochs, monkeypatch):
    @solver("back-projection", unit="z", is_linear=True)
    def project(head):
        return lambda sensors: head.lead_field.T @ sensors

    monkeypatch.setitem(SOLVERS, "project", project)
    result = esi_jax.analyze(epochs, method="project", **SMALL)
    assert (result.unit, result.explained, result.residual) == ("z", None, None)
    assert "with back-projection" in methods_paragraph(result, None)


def test_every_way_to_an_estimate_warns_also_from_threads(epochs, tmp_path):
    in_microvolts = mne.Covariance(4.0 * np.eye(64), epochs.ch_names, [], [], 100)
    epochs.save(file := tmp_path / "a-epo.fif")
    localizer = esi_jax.make_localizer(file, None, in_microvolts, "dspm", **SMALL)
    ways = [
        lambda: localizer.analyze(file),
        lambda: localizer.localize_epochs(file),
        lambda: localizer.label_time_courses(file),
        lambda: localizer.band_power(file, {"alpha": (8, 14)}),
    ]
    with (
        warnings.catch_warnings(record=True, action="always") as seen,
        ThreadPoolExecutor(4) as pool,
    ):
        list(pool.map(lambda way: way(), 3 * ways))
    assert sum("Check that it is in V²" in str(warning.message) for warning in seen) == 12


def test_lcmv_finds_a_source_that_lies_across_the_templates_folds():
    info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250, "eeg")
    noise, course = np.random.default_rng(0).normal(size=(64, 2500)), np.sin(np.arange(2500) / 4)
    # The beamformer's own field, since it cancels part of a source whose field is a little off.
    model = esi_jax.make_localizer(
        mne.io.RawArray(1e-5 * noise, info), method="lcmv"
    )._inverse.model
    source = np.linalg.norm(model.space.positions - (-20, -80, 20), axis=1).argmin()
    field = model.gain[[*map(model.channel_names.index, info.ch_names)], source, 1]  # tangential
    raw = mne.io.RawArray(1e-5 * (np.outer(field / abs(field).max(), course) + 0.2 * noise), info)
    result = esi_jax.analyze(raw, method="lcmv")
    assert "Source orientations: free." in result.notes
    assert np.linalg.norm(result.peaks[0]["position_mm"] - model.space.positions[source]) < 15
    # Each second has a filter of its own, which cancels a little, and must not turn the sign.
    seconds = zip(result.stc.data[source].reshape(10, -1), course.reshape(10, -1), strict=True)
    correlations = np.array([np.corrcoef(*second)[0, 1] for second in seconds])
    assert min(correlations * np.sign(correlations[0])) > 0.8
