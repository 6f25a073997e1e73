"""Watching a run, steering it, and what a cluster does to it."""

import http.server
import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import esi_jax
from esi_jax import DivergenceError, InputError
from esi_jax.models import CNN1D
from esi_jax.runs import folder as run_folder
from esi_jax.training import devices
from tests.helpers import TINY_RUN, relative_error


@pytest.fixture(scope="module")
def train():
    head, sizes = esi_jax.make_head(n_sources=100), {"batch_size": 4, "validation_samples": 4}
    usual = {"head": head, "simulator": "erp", "loss": "relative", "test_samples": 2} | sizes
    return lambda **own: esi_jax.train(CNN1D(filters=4), **usual | {"progress": False} | own)


def flat(run):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(run.params)])


def test_the_history_holds_what_the_steps_did(train):
    weights = []

    def note(run):
        weights.append(flat(run))
        return {"size": np.linalg.norm(weights[-1])}

    sgd = optax.inject_hyperparams(optax.sgd)(0.25)
    rows = train(optimizer=sgd, steps=3, validate_every=1, callbacks=[note]).history
    moves = np.linalg.norm(np.diff(weights, axis=0), axis=1)
    np.testing.assert_allclose(rows["update_norm"][1:], moves, rtol=1e-3)
    np.testing.assert_allclose(
        rows["gradient_norm"] * rows["learning_rate"], rows["update_norm"], 1e-4
    )
    np.testing.assert_allclose(rows["size"], np.linalg.norm(weights, axis=1))
    terms = rows["validation_loss_sensor"] + rows["validation_loss_source"]
    np.testing.assert_allclose(terms, rows["validation_loss"], rtol=1e-5)
    np.testing.assert_allclose(15 * rows["validation_rmse"], rows["validation_loss_source"], 1e-4)

    averaged = []
    train(
        optimizer=sgd,
        steps=3,
        validate_every=1,
        ema=0.5,
        callbacks=lambda x: averaged.append(flat(x)),
    )
    assert relative_error(averaged[-1], np.average(weights, 0, [1, 2, 4])) < 1e-5


def test_a_finished_run_goes_on_as_if_it_had_never_ended(train, tmp_path):
    options = {"optimizer": optax.adam(0.01), "validate_every": 2, "out": tmp_path / "first"}
    first = train(steps=2, profile=True, **options)
    assert list(tmp_path.glob("first/profile/**/perfetto_trace.json.gz"))
    with pytest.raises(InputError, match="add continue_from="):
        train(steps=6, **options)
    options["out"], last = None, []
    whole = train(steps=6, **options, callbacks=lambda run: last.append(flat(run)))
    more = train(
        steps=6, **options, callbacks=lambda run: last.append(flat(run)), continue_from=first
    )
    np.testing.assert_array_equal(last[2], last[-1])
    assert more.history.equals(whole.history)
    with pytest.raises(InputError, match="has taken 2 steps"):
        train(steps=2, **options, continue_from=first)
    with pytest.warns(esi_jax.EsiWarning, match="differs from continue_from.* seed was 0, now 1"):
        train(steps=3, **options, seed=1, continue_from=first)
    with pytest.raises(InputError, match="needs that run's model, head, optimiser"):
        train(steps=6, optimizer="sgd", continue_from=first)


def test_a_callback_ends_a_run_for_good_and_wandb_gets_its_maps(train, tmp_path):
    options = {"steps": 9, "validate_every": 2, "optimizer": "quick", "out": tmp_path}
    run = train(**options, wandb="offline", callbacks=[lambda run: len(run.history) == 2])
    with pytest.warns(esi_jax.EsiWarning, match="same set of callbacks"):
        assert run.outcome["steps"] == train(**options).outcome["steps"] == 4
    assert run.history["learning_rate"].tolist() == pytest.approx([6e-3] * 2)
    assert list(tmp_path.glob("wandb/*/files/media/images/validation_maps*"))

    samples = esi_jax.draw("erp", run.head, 2)
    estimates = run.predict(samples)
    error = ((estimates - samples.sources) ** 2).sum((1, 2))
    scores = esi_jax.evaluate(
        run, samples=2, metrics=lambda c: ((c.estimate - c.sample.sources) ** 2).sum()
    )
    np.testing.assert_allclose(error, scores["<lambda>"], rtol=1e-4)
    one = run.predict(samples.sensors[1] / samples.noise_level[1])
    assert relative_error(one * samples.noise_level[1], estimates[1]) < 1e-5
    assert run.layers["weights"].tolist() == [5 * 64 * 4, 4 * 100]
    with pytest.raises(InputError, match="64 channels × times"):
        run.predict(samples.sensors.mT)


@pytest.mark.parametrize(("culprit", "inner"), [("loss", jnp.log), ("gradient", jnp.sqrt)])
def test_a_first_step_that_is_not_finite_is_not_blamed_on_the_rate(train, culprit, inner):
    with pytest.raises(DivergenceError, match=f"^the {culprit} is not finite at the first step"):
        train(steps=3, loss=lambda output, *_: inner(0 * output).sum((1, 2)))


def test_a_second_command_waits_for_the_first(train, tmp_path, caplog):
    (tmp_path / run_folder.LOCK).touch()
    waiting = threading.Thread(target=run_folder.wait_until_free, args=[tmp_path])
    with run_folder.locked(tmp_path):
        waiting.start()
        waiting.join(0.5)
        assert waiting.is_alive()
    waiting.join(10)
    assert not waiting.is_alive()


def test_hosts_do_not_share_their_tuning(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--own")
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    devices.join_hosts(True)
    assert os.environ["XLA_FLAGS"] == "--own --xla_gpu_shard_autotuning=false"


def command(*arguments, folder, **environment):
    own = {key: x for key, x in os.environ.items() if not key.startswith("WANDB_")}
    line = [sys.executable, "-m", "esi_jax", *arguments]
    return subprocess.run(line, env=own | environment, cwd=folder, capture_output=True, text=True)


def test_a_missing_device_gets_one_line(tmp_path):
    (line,) = command("train", folder=tmp_path, JAX_PLATFORMS="tpu").stderr.splitlines()
    assert line.startswith("esi-jax: JAX finds no device with JAX_PLATFORMS=tpu")


@pytest.mark.slow
def test_a_wandb_server_that_is_down_leaves_the_run_offline(tmp_path):
    class Down(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.send_error(503)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Down) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        wandb = {"BASE_URL": f"http://127.0.0.1:{server.server_port}", "API_KEY": "0" * 40}
        wandb = {f"WANDB_{key}": x for key, x in (wandb | {"INIT_TIMEOUT": "2"}).items()}
        arguments = ["train", *TINY_RUN, "train.steps=2", "out=run"]
        done = command(*arguments, folder=tmp_path, HOME=str(tmp_path), NO_PROXY="*", **wandb)
        server.shutdown()
    assert not done.returncode and "Traceback" not in done.stderr
    assert "logging offline" in done.stdout
    assert list(tmp_path.glob("run/wandb/offline-run-*"))
