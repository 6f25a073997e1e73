"""On a real Slurm, which `cluster` starts in namespaces of its own."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from esi_jax.runs.folder import read_history, read_outcome
from esi_jax.support.outputs import read_csv
from tests.commands.test_own_studies import EXAMPLE, SHORT
from tests.helpers import TINY_RUN

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]

LAUNCHER = ["hydra/launcher=slurm", "hydra.launcher.cpus_per_task=2"]
SWEEP = ["train", "-m", *LAUNCHER, *TINY_RUN, "wandb.mode=disabled"]
CANNOT_START = 77


@pytest.fixture(scope="module")
def on_cluster(tmp_path_factory):
    """Starts a command in the cluster's network."""
    home = tmp_path_factory.mktemp("slurm")
    line = [Path(__file__).with_name("cluster"), home, "sh", "-c", "echo up; exec sleep 3000"]
    cluster = psutil.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    if cluster.stdout.readline() != "up\n":
        pytest.skip(f"Slurm cannot start: {cluster.communicate()[1].strip()}")
    enter = ["nsenter", f"--net=/proc/{cluster.pid}/ns/net", "env", f"SLURM_CONF={home}/slurm.conf"]

    def start(*words, folder=home):
        words = [sys.executable, "-m", "esi_jax", *words[1:]] if words[0] == "esi-jax" else words
        merged = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen([*enter, *map(str, words)], cwd=folder, **merged)

    yield start
    cluster.kill()
    cluster.communicate()


def output(process, status=0):
    text = process.communicate(timeout=600)[0]
    assert process.returncode == status, text
    return text


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_refused_job_gets_one_line(on_cluster, tmp_path):
    command = on_cluster("esi-jax", *SWEEP, "hydra.launcher.partition=none", folder=tmp_path)
    lines = [line for line in output(command, 1).splitlines() if "[HYDRA]" not in line]
    assert len(lines) == 1 and "Slurm refused the job: invalid partition" in lines[0]


def test_a_sweep_outlives_its_launcher_and_a_pre_emption(on_cluster, tmp_path):
    (tmp_path / "gate.py").write_text(
        "import os, time\ndef slow(run):\n    time.sleep(0 if os.path.exists('go') else 1)\n"
    )
    settings = ["train.steps=3000", "train.checkpoint_every=3000", "callbacks=[gate.slow]", "out=s"]
    first = on_cluster("esi-jax", *SWEEP, *settings, folder=tmp_path)
    wait_for(lambda: read_history(tmp_path / "s" / "0"))
    first.kill()
    first.communicate()
    second = on_cluster("esi-jax", *SWEEP, *settings, folder=tmp_path)
    assert "Waiting for 1 Slurm job" in second.stdout.readline()
    output(on_cluster("sbatch", "--partition=high", "--gpus=1", "--mem=1G", "--wrap=true"))
    wait_for(lambda: list(tmp_path.glob("s/0/checkpoints/[0-9]*")))
    (tmp_path / "go").touch()
    output(second)
    logs = "".join(path.read_text() for path in tmp_path.glob("s/.submitit/*/*log.out"))
    assert "Told to stop" in logs and "Continuing from step" in logs
    assert read_outcome(tmp_path / "s" / "0")["steps"] == 3000
    assert not list(tmp_path.glob("s/*.failed.json"))


def test_two_hosts_with_unequal_caches_train_as_one(on_cluster, cli, tmp_path):
    cli("train", *TINY_RUN, "train.steps=20", "wandb.mode=disabled", "out=alone")
    # Only the first has compiled anything before.
    cold = f'[ "$SLURM_PROCID" = 0 ] || export JAX_COMPILATION_CACHE_DIR={tmp_path}/cold; exec "$@"'
    train = [sys.executable, "-m", "esi_jax", "train", *TINY_RUN, "train.steps=20"]
    train += [
        "wandb.mode=disabled",
        "hosts.join=true",
        "hosts.coordinator=127.0.0.1:29500",
        "out=two",
    ]
    output(
        on_cluster(
            "srun", "--ntasks=2", "--mem=8G", "sh", "-c", cold, "sh", *train, folder=tmp_path
        )
    )
    assert json.loads((tmp_path / "two/run.json").read_text())["made_by"]["device"]["count"] == 2
    losses = [[row["loss"] for row in read_history(tmp_path / x)] for x in ("alone", "two")]
    np.testing.assert_allclose(*losses, rtol=1e-4)


def test_a_study_trains_and_then_evaluates_as_jobs(on_cluster, tmp_path):
    chosen = "only=['perceptron, hidden=16, sparsity=0',sloreta]"
    study = ["experiment", EXAMPLE / "my_study.yaml", SHORT, chosen, "seeds=2", "out=x"]
    output(
        on_cluster("esi-jax", *study, *LAUNCHER, "hydra.launcher.gpus_per_node=0", folder=tmp_path)
    )
    for stage in ("training", "evaluation"):
        assert len(list(tmp_path.glob(f"x/jobs/{stage}/.submitit/*/*result.pkl"))) == 2
    assert [row["seeds"] for row in read_csv(tmp_path / "x" / "results.csv")] == ["2", ""]
