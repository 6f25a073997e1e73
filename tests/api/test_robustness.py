"""Testing a method against other heads, missing channels and real recordings."""

import numpy as np
import pandas as pd
import pytest

import esi_jax
from esi_jax import EsiWarning, InputError
from tests.helpers import relative_error

WINDOW = [0.08, 0.12]
SHORT = {"simulator": "erp", "loss": "relative", "optimizer": "quick", "progress": False}


@pytest.fixture(scope="module")
def head():
    return esi_jax.make_head(n_sources=100)


@pytest.fixture(scope="module")
def runs(head):
    network = esi_jax.models.CNN1D(filters=32)
    return [esi_jax.train(network, head=head, steps=150, seed=seed, **SHORT) for seed in (3, 5)]


def size(case):
    return (case.sample.clean**2).sum() ** 0.5


def misfit(case):
    return ((case.head.project(case.sample.sources) - case.sample.clean) ** 2).sum() ** 0.5 / size(
        case
    )


def test_runs_with_several_seeds_are_one_method_and_a_function_is_a_metric(runs):
    scores = esi_jax.evaluate({"mine": runs, "mne": "mne"}, samples=4, metrics=["rmse", size])
    assert scores.groupby("method")["seed"].nunique().to_dict() == {"mine": 2, "mne": 0}
    alone = esi_jax.evaluate(runs[1], samples=4, metrics="rmse")
    np.testing.assert_allclose(scores[scores["seed"] == 5]["rmse"], alone["rmse"], rtol=1e-5)
    clean = esi_jax.draw("erp", runs[0].head, 4).clean
    np.testing.assert_allclose(scores["size"][:4], np.linalg.norm(clean, axis=(1, 2)), rtol=1e-4)
    with pytest.raises(InputError, match="seeds"):
        esi_jax.evaluate({"mine": [runs[0], runs[0]]})


def test_the_skull_and_the_cap_change_the_data_and_not_the_method(head):
    def means(vary, levels):
        scores = esi_jax.evaluate(
            "mne", head=head, samples=6, metrics=[size, misfit], vary=vary, levels=levels
        )
        return scores.groupby("level")[["size", "misfit"]].mean()

    skulls, shifts = means("skull", [0.006, 0.024]), means("electrode_shift", [0, 5, 15])
    assert skulls["misfit"][0.006] < 0.03  # the head's own
    assert 1.3 < skulls["size"][0.024] / skulls["size"][0.006] < 2.2
    assert shifts["misfit"][0] < 0.03
    assert shifts["misfit"][15] / shifts["misfit"][5] == pytest.approx(3, rel=0.25)


def test_dropped_channels_reach_no_method(runs):
    seen = []

    def counting(sensors, head):
        seen.append(len(sensors))
        return head.lead_field.T @ sensors

    methods = {"run": runs[0], "counting": counting}
    scores = esi_jax.evaluate(
        methods, samples=30, metrics="rmse", vary="dropped_channels", levels=[0, 0.75]
    )
    assert set(seen) == {64, 16}
    whole, few = scores[scores["method"] == "run"].groupby("level")["rmse"].mean()
    assert whole < few < whole + 0.3


def test_a_network_takes_a_recording_with_missing_and_noisy_channels(runs):
    evoked = esi_jax.example_evoked()
    whole = esi_jax.analyze(evoked, method=runs[0], window=WINDOW)
    noisy = evoked.copy()
    noisy.data[5] += np.random.default_rng(0).normal(0, 50 * evoked.data.std(), len(evoked.times))
    fewer = esi_jax.analyze(evoked.copy().pick(evoked.ch_names[6:]), method=runs[0], window=WINDOW)
    assert any(note.startswith("Interpolated") for note in fewer.notes)
    for other in (fewer, esi_jax.analyze(noisy, method=runs[0], window=WINDOW)):
        assert relative_error(other.stc.data, whole.stc.data) < 0.35
        assert other.explained > 0


@pytest.fixture
def folder(tmp_path):
    esi_jax.example_evoked().save(tmp_path / "one-ave.fif")
    return tmp_path


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("file\twindow\tmni\tsite\none-ave.fif\t0.08,0.12\t40,0,0; -40,-25,52\t+06\n", "utf-8"),
        (
            'File, Window, MNI, site\r\n\r\none-ave.fif,"[0.08, 0.12]","-40 -25 52",+06\r\n',
            "utf-8-sig",
        ),
        ("file;window;x;y;z;site\none-ave.fif;0.08 0.12;−40,0;−25;52;+06\n", "utf-16"),
    ],
)
@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_a_table_of_recordings_in_any_spelling(folder, content, encoding):
    (folder / "truth.txt").write_bytes(content.encode(encoding))
    (row,) = esi_jax.evaluate_recordings("dspm", folder / "truth.txt").to_dict("records")
    peak = esi_jax.analyze(folder / "one-ave.fif", method="dspm", window=WINDOW).peaks[0]
    assert row["error_mm"] == pytest.approx(
        np.linalg.norm(np.add(peak["position_mm"], [40, 25, -52]))
    )
    assert (row["method"], row["site"], row["refused"]) == ("dspm", "+06", "")


def test_a_method_that_cannot_take_a_recording_is_named_and_the_others_are_scored(runs):
    evoked = esi_jax.example_evoked().pick(range(0, 64, 6))
    peak = esi_jax.analyze(evoked, method="dspm").peaks[0]
    place = dict(
        zip(
            ("head_x", "head_y", "head_z"), np.add(peak["position_head_mm"], [3, 0, 4]), strict=True
        )
    )
    table = pd.DataFrame([{"file": evoked, "x_max": 0} | place])
    with pytest.warns(EsiWarning, match="mine refused 1 of 1"):
        scores = esi_jax.evaluate_recordings({"mine": runs[0], "dspm": "dspm"}, table)
    np.testing.assert_allclose(scores[["error_mm", "in_box"]], [[np.nan, np.nan], [5, 1]])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"mni": "1,2,3"}, "column named file"),
        ({"file": "two-ave.fif", "mni": "1,2,3"}, "file not found"),
        ({"file": "one-ave.fif"}, "no position"),
        ({"file": "one-ave.fif", "head_x": 1}, "needs all of"),
        ({"file": "one-ave.fif", "mni": "1,2,left"}, "must be a number"),
        ({"file": "one-ave.fif", "mni": "1,2,3", "window": "7,8"}, "one-ave.fif: window"),
    ],
)
def test_a_row_that_cannot_be_scored_is_refused(folder, monkeypatch, row, cause):
    monkeypatch.chdir(folder)
    with pytest.raises(InputError, match=cause):
        esi_jax.evaluate_recordings("dspm", [row])
