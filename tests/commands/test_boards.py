"""The two tables that a method is judged by, and that they score what `localize` reports."""

import mne
import numpy as np
import pandas as pd
import pytest

import esi_jax
from esi_jax.recordings.truth import read_truth


@pytest.mark.slow
def test_the_leaderboard_tunes_solvers_and_runs_from_oracle_to_chance(cli, tmp_path):
    methods = ["oracle", "leadnet", "sloreta", "dae", "chance"]
    only = f"only=[{','.join(methods)}]"
    cli("experiment", "leaderboard_realistic", "budget=smoke", only, "out=x")
    board = pd.read_csv(tmp_path / "x/board.csv", index_col=0)
    assert sorted(board.index) == sorted(methods)
    emd, f1 = board.to_numpy().T
    assert (board.index[0], emd[0], f1[0]) == ("oracle", 0, 1)
    assert board.loc["leadnet"].iloc[0] < board.loc["chance"].iloc[0]
    assert "snr" in pd.read_csv(tmp_path / "x/tuned.csv", index_col=1).loc["sloreta", "options"]
    assert set(pd.read_csv(tmp_path / "x/calibration.csv")["method"]) == {"leadnet"}
    assert "Means over the samples" in (tmp_path / "x/board.tex").read_text()


@pytest.mark.slow
def test_real_data_scores_what_analyze_gives_and_names_what_is_missing(cli, tmp_path, real_data):
    arguments = ["experiment.checks=[seizures]", f"data={real_data}", "only=[oracle,sloreta]"]
    cli("experiment", "real_data", *arguments, "out=x")
    cases = pd.read_csv(tmp_path / "x/cases.csv").set_index(["method", "case"])["value"]
    options = {"channels": real_data / "regions-994/electrode_75.mat", "sfreq": 500}
    result = esi_jax.analyze(real_data / "seizure/data2.mat", method="sloreta", **options)
    error = np.linalg.norm(np.subtract(result.peaks[0]["position_mm"], (38, -3, -28)))
    assert cases["sloreta", 1] == pytest.approx(error, abs=1e-3)
    assert cases["oracle"].tolist() == [0, 0, 0]
    with pytest.raises(SystemExit, match="holds none of the recordings"):
        cli("experiment", "real_data", f"data={tmp_path}", "out=y")


@pytest.mark.parametrize("cell", ["-40,5; -25,5; 52,5", "-40,5 -25,5 52,5", "-40.5, -25.5, 52.5"])
def test_a_true_position_is_read_with_decimal_commas_and_under_a_title(tmp_path, cell):
    (tmp_path / "a-ave.fif").touch()
    (tmp_path / "truth.tsv").write_text(f"Our sites\nfile\tmni\na-ave.fif\t{cell}\n")
    (entry,) = read_truth(tmp_path / "truth.tsv")
    np.testing.assert_array_equal(entry.positions, [[-40.5, -25.5, 52.5]])


def test_a_mirrored_pair_of_dipoles_finds_both_auditory_cortices():
    head = esi_jax.make_head(n_sources=500)
    model, sides = head.origin.whitened.model, np.array([(-50, -22, 8), (50, -22, 8)])
    pair = [np.linalg.norm(model.space.positions - x, axis=1).argmin() for x in sides]
    data = 1e-8 * model.gain[:, pair, 0] @ [np.hanning(20), np.hanning(20) ** 2]
    evoked = mne.EvokedArray(data, mne.create_info(model.channel_names, 200, "eeg"))
    peaks = esi_jax.analyze(evoked, method="dipole_pair", head_options={"n_sources": 500}).peaks
    found = np.array(sorted(peak["position_mm"] for peak in peaks))
    assert np.linalg.norm(found - sides, axis=1).max() < 20


@pytest.mark.parametrize("orientation", ["fixed", "free"])
def test_on_other_heads_leadnet_is_the_network_that_a_recording_gets(orientation):
    options = {"montage": "biosemi16", "n_sources": 64, "orientation": orientation}
    head = esi_jax.make_head(true_heads=1, **options)
    scores = esi_jax.evaluate(["leadnet", "leadnet_v2"], head=head, samples=2, metrics="emd")
    default, named = (own["emd"].tolist() for _, own in scores.groupby("method"))
    assert default == named


def test_evaluate_refuses_what_it_cannot_do_as_localize_would():
    head = esi_jax.make_head(montage="biosemi16", n_sources=64)
    with pytest.raises(esi_jax.InputError, match="give the head true_heads"):
        esi_jax.evaluate("leadnet", head=head, head_error="names")
    with pytest.raises(esi_jax.InputError, match="head_error"):
        esi_jax.evaluate("sloreta", head=head, head_error="bogus")
