import copy
import functools
import json
import signal
import socket
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
import yaml

from esi_jax import DivergenceError, InputError
from esi_jax.commands import config
from esi_jax.commands.sweeps.workers import device_share
from esi_jax.commands.train import run as train
from esi_jax.runs.folder import read_history
from esi_jax.support.outputs import read_csv
from esi_jax.training import devices
from esi_jax.training.batches import Task
from esi_jax.training.dispatch import Dispatcher
from tests.helpers import TINY_RUN, build_trainer, simulator
from tests.processes import exit_code, signal_self, start, wait_until

pytestmark = pytest.mark.slow

# With batch norm and dropout, whose statistics and masks must not depend on the devices.
SHARDED_RUN = [
    "model=topo_cnn",
    "model.image_size=9",
    "model.hidden=[32]",
    *TINY_RUN[2:],
    "train.instants=2",
    "train.batch_size=8",
    "train.steps=40",
]


def losses(history):
    return [[row["loss"], row["validation_loss"]] for row in history]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    train(config.load("train", [*SHARDED_RUN, "wandb.mode=disabled"]), folder)
    return folder


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A run on four devices, four steps a dispatch, that gets SIGTERM between checkpoints."""
    folder = tmp_path_factory.mktemp("stopped")
    options = ["train.steps_per_dispatch=4", "train.checkpoint_every=1000", f"out={folder}"]
    terminate = (10, functools.partial(signal_self, signal.SIGTERM))
    code = exit_code(start("train", *SHARDED_RUN, *options, devices=4, at_step=terminate))
    return folder, code, read_history(folder), [p.name for p in folder.glob("checkpoints/*")]


def test_four_devices_give_the_losses_of_one(alone, stopped):
    np.testing.assert_allclose(losses(stopped[2][:1]), losses(read_history(alone)[:1]), rtol=1e-5)


def test_sigterm_saves_after_the_next_dispatch_and_exits(stopped):
    assert stopped[1] == 128 + signal.SIGTERM
    assert stopped[3] == ["14"]


def test_two_processes_take_over_one_run_and_only_the_first_writes(alone, stopped, tmp_path):
    folder, second = stopped[0], tmp_path / "second"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [
        start(
            "train",
            *SHARDED_RUN,
            *(f"hosts.coordinator={address}", "hosts.count=2", f"hosts.index={index}"),
            f"out={out}",
            JAX_COORDINATOR_BIND_ADDRESS=address,
        )
        for index, out in enumerate([folder, second])
    ]
    assert [exit_code(host) for host in hosts] == [0, 0]
    assert not second.exists()
    history = read_history(folder)
    assert [row["step"] for row in history] == [10, 14, 20, 30, 40]
    np.testing.assert_allclose(losses(history[-2:]), losses(read_history(alone)[-2:]), rtol=1e-4)
    scores = [json.loads((run / "scores.json").read_text())["model"] for run in (folder, alone)]
    assert scores[0]["rmse"] == pytest.approx(scores[1]["rmse"], rel=1e-4)
    ids = [log.name.rpartition("-")[2] for log in folder.glob("wandb/offline-run-*")]
    assert ids == 2 * [json.loads((folder / "run.json").read_text())["id"]]


def test_a_batch_must_divide_between_the_devices(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 4)
    with pytest.raises(InputError, match="make it a multiple of 4"):
        devices.data_mesh(6)


def test_a_step_moves_nothing_from_the_host_and_bfloat16_follows_float32(small_head):
    simulate, curves = simulator("tbf", small_head), []
    for precision in ("float32", "bfloat16"):
        trainer = build_trainer(
            config.load("train", [*SHARDED_RUN, f"train.precision={precision}"])
        )
        state = jax.jit(trainer.initial_state, static_argnums=1)(small_head, 40)
        trainer = replace(trainer, settings=replace(trainer.settings, steps_per_dispatch=20))
        compiled = (
            Dispatcher([trainer], [Task(small_head, simulate)], [state]).traced().lower().compile()
        )
        arguments = (
            state,
            jax.device_put(trainer.hyperparameters),
            small_head,
            jax.device_put(np.int32(20)),
        )
        with jax.transfer_guard("disallow"):
            measured = compiled(*arguments)[1]
        curves.append(np.asarray(measured)[0, :, 0])
        assert all(leaf.is_deleted() for leaf in jax.tree.leaves(state.variables["params"]))
    np.testing.assert_allclose(*curves, rtol=0.02)
    assert (curves[0] != curves[1]).any()


def test_submitit_requeues_a_warned_job_and_a_failed_one_ends_nothing(cli, tmp_path):
    sweep, run = tmp_path / "sweep", tmp_path / "sweep" / "1"
    settings = ["train.steps=150", "train.checkpoint_every=1000", "model.temporal_kernel=0,5"]
    launcher = start(
        "train", "-m", "hydra/launcher=submitit_local", *TINY_RUN, *settings, f"out={sweep}"
    )
    wait_until(lambda: read_history(run), launcher)
    (log,) = [
        path for path in sweep.glob(".submitit/*/*log.out") if "Training in" in path.read_text()
    ]
    (task,) = psutil.Process(int(log.parent.name)).children()  # a local job's id is a process's
    task.send_signal(signal.SIGTERM)  # as pre-emption begins
    wait_until(lambda: "Waiting for the scheduler" in log.read_text(), launcher)
    task.send_signal(signal.SIGUSR2)
    assert exit_code(launcher) == 1
    assert "Told to stop" in log.read_text()
    assert "Continuing from step" in log.read_text()
    assert len({path.name.rpartition("-")[2] for path in run.glob("wandb/offline-run-*")}) == 1

    cli("summarize", sweep)
    failed, finished = read_csv(sweep / "sweep.csv")
    assert (failed["model.temporal_kernel"], failed["status"]) == ("0", "failed")
    assert "at least 1" in failed["error"]
    assert (finished["model.temporal_kernel"], finished["steps"]) == ("5", "150")
    scores = json.loads((run / "scores.json").read_text())
    assert float(finished["rmse"]) == pytest.approx(scores["model"]["rmse"])
    assert "head.n_sources" not in finished
    assert (sweep / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_optuna_keeps_the_trial_with_the_best_validation_score(cli, tmp_path):
    search = ["hydra/sweeper=search", "hydra.sweeper.n_trials=3", "wandb.mode=disabled"]
    rates = "optimizer.learning_rate=interval(-0.05,0.04)"  # a negative one fails
    cli("train", "-m", *search, *TINY_RUN, "train.steps=3", rates, "out=s")
    cli("summarize", "s", "metric=validation_rmse")
    jobs = read_csv(tmp_path / "s" / "sweep.csv")
    assert [job["status"] for job in jobs] == ["failed", "finished", "finished"]
    winner = min(jobs[1:], key=lambda job: float(job["validation_rmse"]))
    best = yaml.safe_load((tmp_path / "s" / "optimization_results.yaml").read_text())
    assert best["best_value"] == pytest.approx(float(winner["validation_rmse"]))
    assert list(best["best_params"].values()) == [float(winner["optimizer.learning_rate"])]


@pytest.mark.parametrize("launcher", ["basic", "parallel"])
def test_a_signalled_sweep_saves_and_starts_nothing_more(launcher, tmp_path):
    """All of one sweep's processes are signalled, W&B's too, and of the other only the first."""
    running = ["0", "1"] if launcher == "parallel" else ["0"]
    settings = ["train.steps=100000", "train.checkpoint_every=100000", "seed=0,1,2"]
    line = [sys.executable, "-m", "esi_jax", "train", "-m", f"hydra/launcher={launcher}"]
    sweep = tmp_path / "a, b"
    with (tmp_path / "log").open("w") as log:
        top = psutil.Popen([*line, *TINY_RUN, *settings, f"out={sweep}/"], stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 300
        while not all(read_history(sweep / job) for job in running):
            assert top.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        family = [*top.children(True), top]
        for process in family if launcher == "basic" else [top]:
            with suppress(psutil.NoSuchProcess):  # W&B's helper ends with its parent
                process.terminate()
        assert top.wait(120) == 128 + signal.SIGTERM
    finally:
        if top.poll() is None:
            top.kill()
    assert sorted(path.name for path in sweep.glob("[0-9]*")) == running
    for job in running:
        assert list(sweep.glob(f"{job}/checkpoints/[0-9]*"))
    groups = {
        yaml.safe_load((sweep / job / "config.yaml").read_text())["wandb"]["group"]
        for job in running
    }
    assert len(groups) == 1 and None not in groups
    assert "Traceback" not in (tmp_path / "log").read_text()
    alive = psutil.wait_procs(family, timeout=5)[1]
    assert [p for p in alive if p.status() != psutil.STATUS_ZOMBIE and "python" in p.name()] == []


def test_workers_share_the_gpus():
    shares = [device_share(slot, 3, ["4", "7"], {}) for slot in range(3)]
    assert [share["CUDA_VISIBLE_DEVICES"] for share in shares] == ["4", "7", "4"]
    assert {share["XLA_PYTHON_CLIENT_MEM_FRACTION"] for share in shares} == {"0.375"}
    assert device_share(1, 2, ["4", "7"], {}) == {"CUDA_VISIBLE_DEVICES": "7"}
    assert device_share(1, 2, [], {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".2"}) == {}


def test_a_stored_search_goes_on_where_it_stopped(cli, tmp_path, monkeypatch):
    calls = []

    def trial(settings, folder, overrides):
        calls.append((folder.name, settings["optimizer"]["learning_rate"]))
        if len(calls) == 2:
            raise DivergenceError("diverged")
        if len(calls) == 3:
            raise SystemExit(143)
        return calls[-1][1]

    monkeypatch.setattr("esi_jax.commands.train.run", trial)
    search = [
        "hydra/sweeper=search",
        "hydra.sweeper.n_trials=5",
        "hydra.sweeper.storage=sqlite:///s.db",
    ]
    command = ("train", "-m", *search, "optimizer.learning_rate=interval(0,1)", "out=s")
    with pytest.raises(SystemExit):
        cli(*command)
    cli(*command)
    cli(*command)
    assert [folder for folder, _ in calls] == ["0", "1", "2", "2", "3", "4"]
    assert calls[2] == calls[3] and len(set(calls)) == len({rate for _, rate in calls}) == 5
    best = yaml.safe_load((tmp_path / "s" / "optimization_results.yaml").read_text())
    assert best["best_value"] == min(rate for folder, rate in calls if folder != "1")


def test_summarize_averages_over_seeds_and_picks_by_validation(cli, monkeypatch):
    jobs = [
        {"job": f"{a}{b}{seed}", "settings": {"a": a, "b": b, "seed": str(seed)}}
        | {"status": "finished", "rmse": int(a) + 10 * int(b) + seed, "auc": int(a) - int(b)}
        | {"validation_rmse": 10 * int(b) - int(a) + seed, "validation_auc": int(b) - int(a)}
        for a in "12"
        for b in "12"
        for seed in (0, 2, 4)
    ]
    monkeypatch.setattr("esi_jax.commands.sweeps.summary._jobs", lambda _: copy.deepcopy(jobs))
    for metric, winner in (("auc", ("1", "2")), ("rmse", ("2", "1"))):
        cli("summarize", ".", f"metric={metric}")
        rows = read_csv(Path("settings.csv"))
        assert [(row["a"], row["b"]) for row in rows if row["best"] == "True"] == [winner]
    assert [(row["seeds"], row["rmse"], row["rmse_spread"]) for row in rows] == [
        ("3", mean, "2") for mean in ("13", "23", "14", "24")
    ]
    assert "Others within its spread: 1." in Path("sweep.html").read_text(encoding="utf-8")
    assert r"1 & 2 & 3 & 21 $\pm$ 2 & 23 $\pm$ 2" in Path("settings.tex").read_text()
    jobs[:] = [job | {"test_set": job["settings"]["a"]} for job in jobs]
    cli("summarize", ".")
    assert {row["best"] for row in read_csv(Path("settings.csv"))} == {"False"}


def test_a_sweeps_jobs_share_one_test_set_and_are_named_by_their_values(cli, tmp_path):
    (tmp_path / "own" / "grid").mkdir(parents=True)
    hydra = {"sweeper": {"params": {"simulator.noise.snr_db": "0,20"}}}
    hydra["sweep"] = {"subdir": "${loss.source_weight}/${hydra.job.num}"}
    grid = "# @package _global_\n" + yaml.safe_dump({"hydra": hydra})
    (tmp_path / "own" / "grid" / "snr.yaml").write_text(grid)
    swept = [
        "+grid=snr",
        "optimizer=glob([quick,sgd])",
        "wandb.mode=disabled",
        "--config-dir",
        "own",
    ]
    fixed = [x for x in TINY_RUN if not x.startswith("optimizer")]
    cli("train", "-m", *fixed, "train.steps=2", "out=s", *swept)
    cli("summarize", "s")
    jobs = read_csv(tmp_path / "s" / "sweep.csv")
    assert [job["job"] for job in jobs] == ["15/0", "15/1", "15/2", "15/3"]
    assert len({job["sloreta_rmse"] for job in jobs}) == 1
    assert "Best by validation_rmse" in (tmp_path / "s" / "sweep.html").read_text(encoding="utf-8")
    last = yaml.safe_load((tmp_path / "s" / "15" / "3" / "config.yaml").read_text())
    assert last["wandb"]["name"] == "simulator.noise.snr_db=20,optimizer=sgd"
    assert last["test_simulator"]["noise"]["snr_db"] == 0
