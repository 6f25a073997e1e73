"""Programs and folders of every release keep working. `write_fixtures.py` made the fixtures."""

import inspect
import json
import pkgutil
import shutil
import tarfile
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import yaml
from flax.traverse_util import unflatten_dict

import esi_jax
from esi_jax.api import recipes
from esi_jax.api.setting_up import Training
from esi_jax.commands import config
from esi_jax.metrics import METRICS
from esi_jax.runs import shipped
from esi_jax.runs.older_formats import as_first_released, changed_keys
from esi_jax.runs.record import INCIDENTAL
from esi_jax.solvers import SOLVERS
from esi_jax.support import presets
from esi_jax.support.specs import flatten
from esi_jax.training.step import Trainer
from tests.helpers import relative_error
from tests.released import program

HERE = Path(__file__).parent
FIRST, SECOND, THIRD = "8f2f76b", "1869f95", "fde4cc3"
only_second = pytest.mark.parametrize("release", [SECOND], indirect=True)
from_second = pytest.mark.parametrize("release", [SECOND, THIRD], indirect=True)


@pytest.fixture(params=[FIRST, SECOND, THIRD])
def release(request):
    return json.loads((HERE / f"{request.param}.json").read_text()) | {"commit": request.param}


@pytest.fixture
def folders(release, cli, tmp_path):
    with tarfile.open(HERE / f"{release['commit']}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return lambda name, *more: cli(*release["commands"][name].split(), *more)


def test_names_keep_their_arguments_in_order(release):
    for name, old in release["names"].items():
        thing = pkgutil.resolve_name(name)
        if old is None:
            continue
        parameters = inspect.signature(thing).parameters
        if name in ("esi_jax.localize", "esi_jax.analyze") and release["commit"] == FIRST:
            # The keywords that `**settings` and `**inputs` stood for.
            inputs = {k for k in release["configs"]["localize"] if "." not in k} - {
                "recording",
                "out",
            }
            assert {*inputs, "options", "head", "head_options"} <= set(parameters)
            old = old[:4]
        if "parent" in old:  # these two are Flax's, and go by keyword
            old = [key for key in old if key not in ("parent", "name")]
        assert list(parameters)[: len(old)] == old, name
        assert all(p.default is not p.empty for p in list(parameters.values())[len(old) :]), name
    for name, old in release["solvers"].items():
        assert list(inspect.signature(SOLVERS[name]).parameters)[: len(old)] == old
    assert set(release["metrics"]) <= set(METRICS)
    assert set(release["studies"]) <= set(presets.names("experiment"))


REYNAUDS = ("cnn1d", "lstm", "deepsif")


def unflatten(flat):
    return unflatten_dict(flat, sep=".")


def retuned(line, commit):
    """Keys whose defaults have been improved since. A run that began before keeps its own."""
    if line == "experiment":
        rows = ("experiment.solvers",)  # which gained oracle and chance
        # New recipes, for the visual response.
        rows += ("budget.visual", *(f"budget.recipes.subject_{x}_sereega" for x in REYNAUDS))
        earlier = ("budget.", "experiment.metrics", "experiment.networks.")
        return rows if commit == THIRD else rows + earlier
    if commit == THIRD:
        return ()
    if line in ("train model=cednet_paper", "train model=dae"):
        return ("model.in_order", "model.output_scale", "loss.error_unit")
    if commit != FIRST:
        return ()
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


def test_configs_keep_their_keys_and_values(release):
    for line, old in release["configs"].items():
        command, *overrides = line.split()
        now = flatten(as_first_released(config.load(command, overrides)))
        assert set(old) <= set(flatten(config.load(command, overrides))), line
        old, changed = flatten(as_first_released(unflatten(old))), retuned(line, release["commit"])
        changed += ("train.checkpoint_", "wandb.project")  # on which no weight depends
        # As text, since a study's folders are named by it.
        kept = [{k: x for k, x in one.items() if not k.startswith(changed)} for one in (now, old)]
        assert json.dumps(kept[0], sort_keys=True) == json.dumps(kept[1], sort_keys=True), line


def test_every_key_can_be_overridden_without_a_plus(release):
    for line in ("train", "train simulator=neural_mass", "evaluate", "localize"):
        command, *overrides = line.split()
        keys = [key for key in release["configs"][line] if not key.endswith("_target_")]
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


@pytest.mark.slow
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
def test_a_localised_folder_opens(folders, release, name):
    result = esi_jax.load_localization(name)
    np.testing.assert_array_equal(
        result.stc.data, mne.read_source_estimate(f"{name}/estimate").data
    )
    for peak, old in zip(
        result.peaks, json.loads(Path(name, "peaks.json").read_text()), strict=True
    ):
        assert old.items() <= peak.items()
    assert result.peaks[0]["label"] in result.label_time_courses()
    page = result.report("again.html").read_text(encoding="utf-8")
    assert ("format 1" in page) == (release["commit"] == FIRST)
    assert ("Pascual-Marqui, 2002" in page) == (name == "localized")
    assert esi_jax.load_localization(result.save("again")).peaks == result.peaks


@from_second
def test_a_run_from_python_is_known_again_and_scores_as_before(folders, monkeypatch):
    before, scores = esi_jax.load_run("python_run"), pd.read_csv("python_evaluated/samples.csv")
    monkeypatch.delattr(Trainer, "step")
    with warnings.catch_warnings(action="error", category=esi_jax.EsiWarning):
        assert program.named_parts("python_run").outcome == before.outcome
    again = program.scored("python_evaluated")
    np.testing.assert_allclose(again[["rmse", "le"]], scores[["rmse", "le"]], atol=2e-3)


@only_second
def test_a_run_of_a_users_own_parts_resumes_with_a_warning(folders):
    with pytest.warns(esi_jax.EsiWarning, match="Cannot tell .* loss and network and optimizer"):
        resumed = program.own_parts("python_half")
    whole = esi_jax.load_run("python_own")
    np.testing.assert_allclose(resumed.history["loss"], whole.history["loss"], rtol=1e-3)
    manifest = json.loads(Path("python_half/run.json").read_text())
    assert manifest["continued_by"][0]["versions"]["esi-jax"] == esi_jax.__version__


@from_second
def test_a_saved_result_opens_whole(folders):
    stored = esi_jax.load_localization("python_saved")
    now = esi_jax.load_localization(program.saved("again"))
    assert stored.residual.data.shape == now.residual.data.shape == (16, 60)
    assert stored.provenance.citation == now.provenance.citation
    peaks = json.loads(Path("python_saved/peaks.json").read_text())
    assert stored.peaks == peaks
    assert stored.peak_courses[0].max() == pytest.approx(peaks[0]["amplitude"], rel=1e-5)
    assert "strongest source peaks at" in stored.report("old.html").read_text(encoding="utf-8")
    # LeadNet has been corrected since, so it now gives only about the same place.
    assert peaks[0]["position_mm"] == pytest.approx(now.peaks[0]["position_mm"], abs=5)


@pytest.mark.parametrize("release", [THIRD], indirect=True)
@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_a_run_that_recorded_its_own_parts_resumes_without_a_warning(folders):
    resumed, whole = program.own_parts("python_half"), esi_jax.load_run("python_own")
    np.testing.assert_allclose(resumed.history["loss"], whole.history["loss"], rtol=1e-3)


@from_second
def test_a_group_keeps_its_members_beside_a_new_one(folders):
    before = pd.read_csv("group/peaks.csv")
    # The folder names its recordings by their whole paths, on the machine that wrote it.
    written_in = str(Path(pd.read_csv("group/recordings.csv")["file"][0]).parent)
    for file in [Path("group/recordings.csv"), *Path("group").rglob("result.json")]:
        file.write_text(file.read_text().replace(written_in, str(Path.cwd())))
    shutil.copy("sub-01-ave.fif", "sub-03-ave.fif")
    folders("group", "recording=[sub-02-ave.fif,sub-03-ave.fif]")
    after = pd.read_csv("group/peaks.csv")
    assert after["recording"].unique().tolist() == ["sub-01", "sub-02", "sub-03"]
    pd.testing.assert_frame_equal(after[before.columns][: len(before)], before, rtol=1e-3)


@pytest.mark.parametrize("release", [FIRST, SECOND], indirect=True)
@pytest.mark.parametrize("name", ["cednet_paper", "dae"])
def test_a_run_of_the_papers_recipe_keeps_the_units_that_it_began_with(release, name, tmp_path):
    then = unflatten(release["configs"][f"train model={name}"])
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(then))
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 2, "overrides": []}))
    now = config.load("train", [f"model={name}"])
    assert len(changed_keys(then, now, INCIDENTAL)) == 3
    assert changed_keys(then, Training(now, tmp_path).config, INCIDENTAL) == []
    chosen = Training(now, tmp_path, ["model.output_scale=0.03"])
    assert chosen.config["model"]["output_scale"] == 0.03
    parts = Training(recipes.config_for(name), tmp_path).trainer.estimator
    assert (parts.network.output_scale, parts.loss.error_unit) == (1, 1)
    assert not parts.network.in_order


def test_a_stored_leadnet_run_gives_the_second_releases_estimate(evoked, fixed_forward, noise_cov):
    """The file holds that release's `stc.data[:, ::10]` of this very call."""
    run = shipped.load("leadnet_v1")
    stc = esi_jax.localize(evoked, fixed_forward, noise_cov, run, window=[0.06, 0.14])
    assert relative_error(stc.data[:, ::10], np.load(HERE / f"{SECOND}_leadnet.npy")) < 0.01
