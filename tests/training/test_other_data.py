"""Training on free orientations, and on recordings whose sources are not known."""

import json

import mne
import numpy as np
import optax
import pytest

import esi_jax
from esi_jax.api.simulators import prepared
from esi_jax.models import CNN1D
from esi_jax.simulate import Stream, Unlabelled
from esi_jax.simulate.simulator import for_stream

FREE = {
    "cortex": {"n_sources": 40},
    "volume": {"name": "template_volume", "spacing_mm": 30},
}


def free_head(kind, **more):
    return esi_jax.make_head(**FREE[kind], montage="biosemi32", orientation="free", **more)


@pytest.mark.parametrize("kind", FREE)
def test_free_sources_give_their_sensors_and_point_anywhere(kind):
    head = free_head(kind)
    sample = esi_jax.draw(esi_jax.make_simulator("erp", area=0), head, 300)
    np.testing.assert_allclose(head.project(sample.sources), sample.clean, atol=1e-3)
    power = np.square(sample.sources).reshape(300, head.n_sources, 3, -1).sum((1, 3))
    np.testing.assert_allclose((power / power.sum(1, keepdims=True)).mean(0), 1 / 3, atol=0.06)
    clean = esi_jax.make_simulator("erp", area=0, snr_db=40)
    scores = esi_jax.evaluate("dipole_scan", head=head, simulator=clean, samples=8)
    assert scores["rmse"].max() < 0.01 and scores["le"].max() == 0 and scores["auc"].min() == 1


def test_other_heads_keep_the_direction_of_a_free_source():
    head = free_head("volume", true_heads=2)
    sample = esi_jax.draw(esi_jax.make_simulator("erp", area=0), head, 30)
    known, true = (np.reshape(x, (30, -1)) for x in (head.project(sample.sources), sample.clean))
    cosines = optax.cosine_similarity(known, true)
    assert 0.9 < np.median(cosines) < 0.9999


def test_a_free_run_is_stored_and_gives_a_recordings_direction(tmp_path):
    evoked = esi_jax.example_evoked()
    head = esi_jax.make_head(recording=evoked, n_sources=40, orientation="free")
    parts = {"simulator": esi_jax.make_simulator("erp", snr_db=10), "optimizer": "quick"}
    short = {"steps": 300, "batch_size": 16, "instants": 8, "test_samples": 8, "progress": False}
    esi_jax.train(CNN1D(filters=64), head=head, loss="relative", out=tmp_path, **parts, **short)
    assert json.loads((tmp_path / "scores.json").read_text())["model"]["rmse"] < 1.6
    ours = esi_jax.analyze(evoked, method=tmp_path, window=[0.08, 0.12]).peaks[0]
    scan = {"method": "dipole_scan", "orientation": "free", "window": [0.08, 0.12]}
    best = esi_jax.analyze(evoked, head_options={"n_sources": 40}, **scan).peaks[0]
    assert np.dot(ours["orientation"], best["orientation"]) > 0.7


@pytest.mark.parametrize("orientation", ["free", "loose"])
@pytest.mark.parametrize("method", ["sloreta", "eloreta", "champagne", "lcmv"])
def test_solvers_free_the_templates_cortex(method, orientation):
    options = {"orientation": orientation, "head_options": {"n_sources": 200}}
    result = esi_jax.analyze(esi_jax.example_evoked(), method=method, **options)
    assert result.provenance.settings["orientations"] == 3
    assert np.linalg.norm(np.subtract(result.peaks[0]["position_mm"], (-40, -25, 52))) < 35


@pytest.fixture
def raw():
    info = mne.create_info(mne.channels.make_standard_montage("biosemi16").ch_names, 200.0, "eeg")
    data = np.random.default_rng(0).normal(0, 7e-6, (16, 4000))
    return mne.io.RawArray(data, info)


def test_recordings_arrive_with_unit_noise_and_a_part_is_held_out(raw):
    head = esi_jax.make_head(montage="biosemi16", n_sources=20)
    assert esi_jax.draw(Unlabelled(raw), head, 50).sensors.std() == pytest.approx(1, abs=0.06)
    ready = prepared(Unlabelled(raw), head)
    assert ready.clips.starts.max() + 40 <= for_stream(ready, Stream.VALIDATION).clips.starts.min()
    assert ready.clips.data.shape == (16, 4000)


def test_a_run_on_unlabelled_recordings_learns_and_finishes(raw, cli, tmp_path):
    raw.save("rest_raw.fif")
    data = (
        "simulator=unlabelled simulator.recordings=rest_raw.fif loss=relative loss.source_weight=0"
    )
    small = "model=cnn1d model.filters=32 head.montage=biosemi16 head.n_sources=20 optimizer=quick"
    short = "train.steps=60 train.validate_every=10 train.test_samples=4 wandb.mode=disabled"
    cli("train", "-m", *f"{data} {small} {short} out=sweep".split())
    run = esi_jax.load_run("sweep/0")
    losses = run.history["validation_loss"].dropna()
    assert run.outcome["validation_rmse"] is None and losses.iloc[-1] < 0.7 * losses.iloc[0]
    cli("summarize", "sweep")
    assert "validation_loss" in (tmp_path / "sweep" / "settings.csv").read_text()
