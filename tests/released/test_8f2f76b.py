"""Programs and folders of the first release keep working. `write_fixtures.py` made the fixtures."""

import inspect
import json
import pkgutil
import tarfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import esi_jax
from esi_jax import presets
from esi_jax.commands import config
from esi_jax.metrics import METRICS
from esi_jax.solvers import SOLVERS
from esi_jax.specs import as_first_released, flatten
from esi_jax.training.step import Trainer
from tests.helpers import relative_error

HERE = Path(__file__).parent
RELEASE = json.loads((HERE / "8f2f76b.json").read_text())
# The keywords that `**settings` and `**inputs` stood for.
INPUTS = [
    k for k in RELEASE["configs"]["localize"] if "." not in k and k not in ("recording", "out")
]


@pytest.fixture
def folders(cli, tmp_path):
    with tarfile.open(HERE / "8f2f76b.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return lambda name, *more: cli(*RELEASE["commands"][name].split(), *more)


def test_names_keep_their_arguments_in_order():
    for name, old in RELEASE["names"].items():
        thing = pkgutil.resolve_name(name)
        if old is None:
            continue
        parameters = inspect.signature(thing).parameters
        if name in ("esi_jax.localize", "esi_jax.analyze"):
            assert {*INPUTS, "options", "head", "head_options"} <= set(parameters)
            old = old[:4]
        old = [key for key in old if key not in ("parent", "name")]  # Flax's, and by keyword
        assert list(parameters)[: len(old)] == old, name
        assert all(p.default is not p.empty for p in list(parameters.values())[len(old) :]), name
    for name, old in RELEASE["solvers"].items():
        assert list(inspect.signature(SOLVERS[name]).parameters)[: len(old)] == old
    assert set(RELEASE["metrics"]) <= set(METRICS)
    assert set(RELEASE["studies"]) <= set(presets.names("experiment"))


def retuned(line):
    """Keys whose defaults have been improved since. A run that began before keeps its own."""
    if line == "experiment":
        return ("budget.", "experiment.metrics", "experiment.networks.")
    if line == "train model=topo_cnn":
        return ("loss._target_", "optimizer.algorithm")
    if line.startswith("train") and ("model=" not in line or line == "train model=cednet"):
        network = ("model.spatial_", "model.latent_maps", "model.decoder_maps", "model.in_order")
        return (
            *network,
            "train.steps",
            "train.batch_size",
            *["optimizer."] * ("optim" not in line),
        )
    return ()


def test_configs_keep_their_keys_and_values():
    for line, old in RELEASE["configs"].items():
        command, *overrides = line.split()
        now = flatten(as_first_released(config.load(command, overrides)))
        assert set(old) <= set(now), line
        # As text, since a study's folders are named by it.
        kept = [
            {k: x for k, x in one.items() if not k.startswith(retuned(line))} for one in (now, old)
        ]
        assert json.dumps(kept[0], sort_keys=True) == json.dumps(kept[1], sort_keys=True), line


def test_every_key_can_be_overridden_without_a_plus():
    for line in ("train", "train simulator=neural_mass", "evaluate", "localize"):
        command, *overrides = line.split()
        keys = [key for key in RELEASE["configs"][line] if not key.endswith("_target_")]
        now = flatten(config.load(command, [*overrides, *(f"{key}=7" for key in keys)]))
        assert {now[key] for key in keys} == {7}


def test_a_half_trained_run_ends_as_the_whole_one_did(folders):
    assert len(esi_jax.load_run("half").history) < 10
    folders("half")
    resumed, whole = esi_jax.load_run("half"), esi_jax.load_run("run")
    for name, weights in whole.params.items():
        assert relative_error(resumed.params[name]["kernel"], weights["kernel"]) < 1e-2
    assert resumed.history["loss"].iloc[-1] == pytest.approx(whole.history["loss"].iloc[-1], 1e-3)
    scores = [json.loads(Path(run, "scores.json").read_text()) for run in ("half", "run")]
    assert scores[0]["model"]["rmse"] == pytest.approx(scores[1]["model"]["rmse"], rel=1e-3)


def test_finished_runs_and_studies_are_not_trained_again(folders, monkeypatch):
    before = pd.read_csv("study/results.csv")
    monkeypatch.delattr(Trainer, "step")
    folders("run")
    folders("study")
    np.testing.assert_allclose(pd.read_csv("study/results.csv")["rmse"], before["rmse"], rtol=1e-4)


@pytest.mark.parametrize("name", ["localized", "localized_by_run"])
def test_localize_gives_the_same_estimate(folders, name):
    before = mne.read_source_estimate(f"{name}/estimate").data
    folders(name)
    assert relative_error(mne.read_source_estimate(f"{name}/estimate").data, before) < 1e-4


def test_evaluate_gives_the_same_scores(folders):
    before = pd.read_csv("evaluated/samples.csv")
    folders("evaluated")
    pd.testing.assert_frame_equal(pd.read_csv("evaluated/samples.csv"), before, atol=2e-3)


@pytest.mark.parametrize("name", ["localized", "localized_by_run"])
def test_a_localised_folder_opens(folders, name):
    result = esi_jax.load_localization(name)
    np.testing.assert_array_equal(
        result.stc.data, mne.read_source_estimate(f"{name}/estimate").data
    )
    for peak, old in zip(
        result.peaks, json.loads(Path(name, "peaks.json").read_text()), strict=True
    ):
        assert old.items() <= peak.items()
    assert result.peaks[0]["label"] in result.label_time_courses()
    assert "format 1" in result.report("again.html").read_text(encoding="utf-8")
    assert esi_jax.load_localization(result.save("again")).peaks == result.peaks
