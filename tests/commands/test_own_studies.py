import re
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import esi_jax
from esi_jax.commands import experiment

EXAMPLE = Path(__file__).parents[2] / "examples" / "study"
SHORT = "train_with=['train.steps=3','train.validation_samples=4','wandb.mode=disabled']"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Writes the example with some keys changed, in another folder than the present one."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "my_parts", raising=False)
    path = shutil.copytree(EXAMPLE, tmp_path / "my idea") / "my_study.yaml"

    def write(**changes):
        path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | changes, sort_keys=False))
        return path

    yield write
    sys.modules.pop("my_parts", None)


@pytest.mark.slow
def test_a_users_study_runs_in_parallel_and_ends_in_a_table(
    cli, study, tmp_path, caplog, monkeypatch
):
    said = []
    monkeypatch.setattr(
        "esi_jax.commands.studies.dry_run.log.info", lambda x, *y: said.append(x % y)
    )
    path = study(sweep={"loss.sparsity": [0, 0.01]}, seeds=2, samples=8)
    command = ["experiment", path, SHORT, "out=x"]
    cli(*command, "dry_run=true")
    assert [line[:5] for line in said[:6]] == ["to do"] * 6 and re.search(r"about \d", said[0])
    assert not (tmp_path / "x").exists()

    cli(*command, "hydra/launcher=parallel")
    assert (tmp_path / "x/jobs/training/multirun.yaml").exists()
    assert (tmp_path / "x/jobs/evaluation/multirun.yaml").exists()
    runs = sorted(map(esi_jax.load_run, tmp_path.glob("x/runs/*")), key=lambda run: run.seed)
    plain = [x for x in runs if "sparsity: 0\n" in (x.folder / "config.yaml").read_text()]
    simulator = esi_jax.make_simulator("erp", snr_db=5)
    methods, metric = {"mine": plain, "sloreta": "sloreta"}, sys.modules["my_parts"].energy_inside
    scores = esi_jax.evaluate(methods, simulator=simulator, samples=8, metrics=metric)
    (expected,) = esi_jax.compare(scores, "sloreta")["difference"]
    paired = pd.read_csv("x/comparisons.csv").set_index(["method", "metric"])
    row = paired.loc["perceptron, sparsity=0", "energy_inside"]
    assert (row["difference"], row["seeds"]) == (pytest.approx(expected, rel=1e-4), 2)
    assert r"method & le (mm) & energy\_inside" in Path("x/results.tex").read_text()
    assert "energy_inside" in Path("x/figure.svg").read_text()

    said.clear()
    cli(*command, "dry_run=true")
    assert [line[:4] for line in said[:6]] == ["done"] * 6


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"metric": []}, [], "did you mean 'metrics'"),
        ({"metrics": ["my_parts.sparse_cosine"]}, [], "must be a function of one Case"),
        ({"metrics": ["nowhere.mine"]}, [], "cannot import nowhere"),
        ({"sweep": {"model.hiden": [1]}}, [], "hiden=1': unknown option .* 'model.hidden'"),
        ({"sweep": {"head.n_sources": [100, 120]}}, [], "trained on another head"),
        ({"sweep": {"train.steps": [0]}}, [], "train.steps must be a whole number"),
        ({"sweep": {"seed": [0, 1]}}, [], "the study itself sets seed"),
        ({"tests": {"a": "vary=snr"}}, [], "test 'a': vary= and levels"),
        ({"tests": {"a": "head.n_sources=200"}}, [], "whose head.n_sources differs"),
        ({"tests": ["simulator=erp"]}, [], "must give each label a line"),
        ({"against": "mne"}, [], "unknown method under against"),
        ({}, ["hydra/launcher=parallel", "hydra.launcher.n_jobs=0"], "must not be 0"),
        ({}, ["hydra.launcher.partition=gpu"], "unknown option 'hydra.launcher.partition'"),
    ],
)
def test_a_mistake_gets_one_line_before_any_job(cli, study, tmp_path, changes, arguments, message):
    with pytest.raises(SystemExit, match=f"^esi-jax: .*{message}.*$"):
        cli("experiment", study(**{"sweep": {}} | changes), "out=x", *arguments)
    assert not (tmp_path / "x").exists()


def test_the_head_of_a_test_holds_for_a_trained_method_or_is_refused(cli, tmp_path):
    def scores(**tests):
        study = {"solvers": ["cednet_paper_v1"], "tests": tests, "samples": 2, "metrics": ["rmse"]}
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
        cli("experiment", "study.yaml", "out=x")
        return pd.read_csv("x/results.csv").set_index("test")["rmse"]

    with pytest.raises(SystemExit, match=r"1024 sources> is trained on another head .* 100 sour"):
        scores(small="head.n_sources=100")
    assert not (tmp_path / "x").exists()
    rmse = scores(exact="simulator=erp", skull="head.true_skull_conductivity=0.03")
    assert rmse["skull"] != rmse["exact"]


def test_a_users_network_joins_a_study_on_its_data(cli, study, tmp_path, monkeypatch):
    (tmp_path / "conf" / "model").mkdir(parents=True)
    own = "# @package _global_\nmodel: {_target_: my_parts.Perceptron}\n"
    (tmp_path / "conf" / "model" / "mine.yaml").write_text(own)
    trainings = []
    monkeypatch.setattr(experiment, "list_jobs", lambda found, _: trainings.extend(found))
    arguments = ["networks=[mine]", f"imports=['{study().parent}/my_parts.py']", "dry_run=true"]
    cli("experiment", "deep_meg_depth", "budget=smoke", *arguments, "--config-dir", "conf")
    paper, mine = (one.config for one in trainings)
    assert mine["model"] == {"_target_": "my_parts.Perceptron"}
    assert (mine["head"], mine["simulator"]) == (paper["head"], paper["simulator"])
    assert mine["train"]["steps"] == 2
