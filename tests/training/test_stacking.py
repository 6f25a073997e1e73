"""Jobs that train together end as each would alone."""

import json
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import esi_jax
from esi_jax import DivergenceError, EsiWarning, InputError
from esi_jax.api import running
from esi_jax.losses import Relative
from esi_jax.models import CNN1D
from esi_jax.runs import checkpoints
from esi_jax.runs.folder import read_history
from esi_jax.support.presets import preset
from tests.helpers import TINY_RUN, relative_error
from tests.processes import exit_code, start


@pytest.fixture(scope="module")
def shared():
    parts = {"network": CNN1D(filters=4), "head": esi_jax.make_head(n_sources=100)}
    parts |= {"simulator": "erp", "optimizer": "quick", "loss": Relative(), "validate_every": 3}
    sizes = {"steps": 6, "batch_size": 4, "validation_samples": 4, "test_samples": 4}
    return parts | sizes | {"validation_metrics": ["rmse"], "progress": False}


@pytest.fixture
def stacks(monkeypatch):
    """The number of jobs in each call of the loop."""
    sizes, fit = [], running.fit
    monkeypatch.setattr(
        running, "fit", lambda jobs, *rest: (sizes.append(len(jobs)), fit(jobs, *rest))
    )
    return sizes


def flat(run):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(run.params)])


def test_each_job_ends_as_alone_whatever_befalls_the_others(shared, stacks):
    shared = shared | {"ema": 0.5, "channel_dropout": 0.3}
    jobs = [
        {"seed": 1, "learning_rate": 0.02, "loss": Relative(source_weight=2)},
        {"learning_rate": 1e30},
        {"callbacks": lambda run: True},
        {},
    ]
    with pytest.warns(EsiWarning, match="Job 1 failed: training diverged"):
        runs = esi_jax.train_together(jobs, shared)
    assert stacks == [4]
    assert isinstance(runs[1], DivergenceError)
    assert runs[2].history["step"].tolist() == [3]
    for number in (0, 3):
        alone = esi_jax.train(**shared | jobs[number])
        assert relative_error(flat(runs[number]), flat(alone)) < 1e-4
        pd.testing.assert_frame_equal(runs[number].history, alone.history, rtol=1e-3)
    assert relative_error(flat(runs[0]), flat(runs[3])) > 0.5


def test_other_settings_form_other_groups_and_a_group_that_does_not_fit_is_split(
    shared, stacks, monkeypatch
):
    monkeypatch.setattr(running, "fit", lambda jobs, *_: stacks.append(len(jobs)))
    adam = optax.adam(0.1)
    jobs = [{"seed": 0}, {"steps": 5}, {"seed": 1}, {"optimizer": adam}, {"optimizer": adam}]
    jobs += [{"optimizer": optax.adam(0.2)}, {"loss": Relative(sensor_weight=0)}]
    esi_jax.train_together(jobs, shared)
    assert stacks == [2, 1, 2, 1, 1]
    stacks.clear()
    monkeypatch.setattr(running, "jobs_that_fit", lambda *_: 4)
    esi_jax.train_together([{"seed": seed} for seed in range(5)], shared)
    assert stacks == [3, 2]
    with pytest.warns(EsiWarning, match="Job 1 failed.*nope"):
        head = preset("head", "template_eeg") | {"montage": "nope"}
        first, second = esi_jax.train_together([{}, {"head": head}], shared)
    assert isinstance(second, InputError)
    assert not isinstance(first, Exception)
    with pytest.raises(InputError, match="an out= of its own"):
        esi_jax.train_together([{}, {"seed": 1}], shared | {"out": "same"})


def test_the_clock_saves_a_run_without_changing_it(shared, tmp_path, monkeypatch):
    saved, save = [], checkpoints.save
    monkeypatch.setattr(checkpoints, "save", lambda *x: (saved.append(x[1].latest.step), save(*x)))
    shared = shared | {"steps": 25, "validate_every": 25}
    often = esi_jax.train(**shared, checkpoint_seconds=0, out=tmp_path / "often")
    seldom = esi_jax.train(**shared, checkpoint_seconds=None, out=tmp_path / "seldom")
    assert saved == [10, 20, 25, 25]
    assert often.history.equals(seldom.history)


@pytest.mark.slow
def test_a_stacked_sweep_on_three_devices_gives_each_job_its_own_run(cli, tmp_path):
    line = [*TINY_RUN, "train.steps=20", "train.steps_per_dispatch=4"]
    swept = ["seed=0,1", "loss.source_weight=1,15", "hydra/launcher=stacked"]
    assert exit_code(start("train", "-m", *line, *swept, f"out={tmp_path}/s", devices=3)) == 0
    ids = {log.name.rpartition("-")[2] for log in tmp_path.glob("s/*/wandb/offline-run-*")}
    assert len(ids) == 4
    own = [*line, "seed=1", "loss.source_weight=1", "wandb.mode=disabled"]
    cli("train", *own, "out=alone")
    scores = [json.loads(Path(x, "scores.json").read_text())["model"] for x in ("s/2", "alone")]
    assert scores[0]["rmse"] == pytest.approx(scores[1]["rmse"], rel=1e-3)
    histories = (pd.DataFrame(read_history(Path(x))) for x in ("s/2", "alone"))
    pd.testing.assert_frame_equal(*histories, rtol=1e-3)
    Path("s/2/outcome.json").unlink()
    cli("train", *own, "out=s/2")
    assert esi_jax.load_run("s/2").outcome["steps"] == 20
