import json
from pathlib import Path

import pytest

import esi_jax
from esi_jax import InputError

TINY = ["model=cnn1d", "model.filters=4", "simulator=erp", "head.n_sources=100"]
TRIAL = ["train", *TINY, "train.steps=3", "wandb.mode=disabled", "out=run"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["train", *TINY, "train.batch_size=1000000000"], "train.batch_size=1000000000"),
        (["train", *TINY, "simulator.n_times=10000000000"], "simulator.n_times=10000000000"),
        (["train", *TINY, "model.filters=50000", "max_gb=0.04"], "above max_gb=0.04"),
        (["train", *TINY, "head.true_heads=1000000000"], "true_heads=1000000000"),
        (["train", *TINY, "train.validation_samples=10000000000"], "validation_samples=1000"),
        (["train", *TINY, "train.test_samples=10000000000"], "test_samples=1000"),
        (["train", *TINY, "train.steps=1000000000"], "train.steps=1000000000"),
        (["train", *TINY, "model.filters=1000000000"], "the model, with"),
        (["evaluate", "methods=[mne]", "samples=100000000000"], "samples=100000000000"),
        (["simulate", "head.n_sources=100", "samples=9000", "max_gb=0.1"], "samples=9000"),
    ],
)
def test_what_cannot_fit_is_refused_by_name_and_writes_nothing(cli, command, cause):
    with pytest.raises(SystemExit, match=cause):
        cli(*command, "out=result")
    assert not Path("result").exists()


def test_too_many_samples_are_not_drawn():
    with pytest.raises(InputError, match="count=1000000000 needs"):
        esi_jax.draw("erp", esi_jax.make_head(n_sources=100), 10**9)


def test_a_trial_is_scored_on_few_samples_unless_more_are_asked_for(cli):
    def scored():
        return json.loads(Path("run", "outcome.json").read_text())["test_samples"]

    cli(*TRIAL)
    assert scored() == 4
    cli(*TRIAL, "train.test_samples=200")
    assert scored() == 200
