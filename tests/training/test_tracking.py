"""What reaches W&B, and what is left to the user's own settings."""

import os

import pytest
import wandb

from esi_jax.training.tracking import WandB, tracking, wandb_mode

CONFIG = dict.fromkeys(["model", "loss", "optimizer", "train", "seed", "head", "simulator"], 0)


def test_no_name_of_a_file_is_logged_and_the_users_run_stays_open(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_PROJECT", "theirs")
    wandb.teardown()
    (tmp_path / "patient17_raw.fif").touch()
    (tmp_path / "run").mkdir()
    config = CONFIG | {"simulator": {"noise": {"recorded": ["patient17_raw.fif"]}}}
    mine = wandb.init(mode="offline", project="overview", dir=tmp_path)
    options = WandB("offline", name="recorded=[patient17_raw.fif], seed 0")
    with tracking(tmp_path / "run", "abc", options, config) as tracker:
        assert (tracker._wandb.project, tracker._wandb.name) == (
            "theirs",
            "recorded=[(file)], seed 0",
        )
    assert wandb.run is mine
    mine.log({"still": 1})
    mine.finish()
    wandb.teardown()
    (log,) = tmp_path.glob("run/wandb/offline-run-*/*.wandb")
    assert b"patient17" not in log.read_bytes() and b"(file)" in log.read_bytes()


@pytest.mark.parametrize("name", ["WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"])
def test_each_kind_of_login_counts(name, tmp_path, monkeypatch):
    for other in [x for x in os.environ if x.startswith("WANDB_")]:
        monkeypatch.delenv(other)
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    monkeypatch.setenv(name, "placeholder")
    assert wandb_mode("auto") == "online"
