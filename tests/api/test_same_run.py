"""A run's folder is continued only for the same work."""

import json
import shutil
import subprocess
import warnings
from dataclasses import replace
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
import pytest
import yaml

import esi_jax
from esi_jax import EsiWarning, InputError
from esi_jax.models import Network
from esi_jax.runs.older_formats import changed_keys
from esi_jax.simulate import Simulator, Waveform
from esi_jax.support import provenance
from esi_jax.support.own_code import module_files
from esi_jax.training.step import Trainer


def network(activation=nn.relu, initialiser=None):
    class Net(Network):
        @nn.compact
        def __call__(self, sensors, head, train):
            first = nn.Dense(4, kernel_init=initialiser or nn.initializers.lecun_normal())
            last = nn.Dense(head.n_sources, kernel_init=nn.initializers.zeros)
            return last(activation(first(sensors.mT))).mT

    return Net()


def loss(sparsity=1e-6):
    return lambda out, sample, head: ((out - sample.sources) ** 2 + sparsity * abs(out)).mean(
        (1, 2)
    )


def optimizer(rate=1e-3, drop_at=3, decay=1e-6):
    return optax.adamw(optax.piecewise_constant_schedule(rate, {drop_at: 0.1}), weight_decay=decay)


def simulator(wave=jnp.sin):
    class Wave(Waveform):
        def __call__(self, key, count, times):
            return wave(60 * times + jax.random.uniform(key, (count, 1)))

    return Simulator(n_times=8, waveform=Wave())


def head(**changes):
    return esi_jax.make_head(montage="biosemi16", n_sources=40, **changes)


def train(out, **changes):
    parts = {"network": network(), "loss": loss(), "optimizer": optimizer(), "head": head()}
    parts |= {"simulator": simulator(), "steps": 4, "batch_size": 2, "test_samples": 2}
    return esi_jax.train(**parts | changes, validation_samples=2, progress=False, out=out)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"))


@pytest.fixture
def folder(finished, tmp_path, monkeypatch):
    monkeypatch.delattr(Trainer, "step")
    return shutil.copytree(finished.folder, tmp_path / "run")


@pytest.fixture
def upgraded(monkeypatch):
    later = provenance.versions() | {"jax": "9.0"}
    monkeypatch.setattr(provenance, "versions", lambda: later)


def gradient_stopped(x):
    return jax.lax.stop_gradient(nn.relu(x))


CHANGES = {
    "rate": ("optimizer", lambda: {"optimizer": optimizer(rate=1e-1)}),
    "schedule": ("optimizer", lambda: {"optimizer": optimizer(drop_at=2)}),
    "faint decay": ("optimizer", lambda: {"optimizer": optimizer(decay=2e-6)}),
    "faint term": ("loss", lambda: {"loss": loss(2e-6)}),
    "activation": ("network", lambda: {"network": network(nn.tanh)}),
    "gradient": ("network", lambda: {"network": network(gradient_stopped)}),
    "initialiser": ("network", lambda: {"network": network(initialiser=nn.initializers.ones)}),
    "waveform": ("simulator", lambda: {"simulator": simulator(jnp.cos)}),
    "skull": ("head", lambda: {"head": head(skull_conductivity=0.0062)}),
    "true skull": ("true head", lambda: {"head": head(true_skull_conductivity=0.012)}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_part_is_refused_by_name(folder, change):
    part, changes = CHANGES[change]
    with pytest.raises(InputError, match=rf"different run \({part} has changed"):
        train(folder, **changes())


def test_other_first_weights_are_refused(folder, finished):
    with pytest.raises(InputError, match="init_from has changed"):
        train(folder, init_from=replace(finished, folder=None))


@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_the_same_work_under_other_names_is_the_same_run(folder, finished):
    def renamed(estimate, truth, _):
        return ((estimate - truth.sources) ** 2 + 1e-6 * abs(estimate)).mean((1, 2))

    assert train(folder, loss=renamed).outcome == finished.outcome


def rewritten(out, sample, head):
    return ((out - sample.sources) ** 2).mean((1, 2)) + 1e-6 * abs(out).mean((1, 2))


def test_an_edit_that_does_not_show_gets_a_warning(folder):
    with pytest.warns(EsiWarning, match="Cannot tell .* same loss"):
        train(folder, loss=rewritten)


def test_after_an_upgrade_only_what_is_computed_counts(folder, finished, upgraded):
    with warnings.catch_warnings(action="error", category=EsiWarning):
        assert train(folder, loss=rewritten).outcome == finished.outcome
    with pytest.raises(InputError, match="optimizer has changed"):
        train(folder, optimizer=optax.sgd(1e-3))


def test_an_edited_network_is_opened_with_a_warning(folder):
    with warnings.catch_warnings(action="error", category=EsiWarning):
        esi_jax.load_run(folder, network=network())
    with pytest.warns(EsiWarning, match="network of the run .* has changed since its training"):
        esi_jax.load_run(folder, network=network(nn.tanh))


def test_numbers_in_the_optimisers_state_count_and_so_does_the_average(tmp_path):
    def injected(decay):
        return optax.inject_hyperparams(optax.adamw)(1e-3, weight_decay=decay)

    first = train(tmp_path, optimizer=injected(1e-4), ema=0.9)
    with pytest.raises(InputError, match="optimizer's first state has changed"):
        train(tmp_path, optimizer=injected(2e-4), ema=0.9)
    with pytest.raises(InputError, match=r"train.ema was 0.9, now 0.99"):
        train(None, optimizer=injected(1e-4), ema=0.99, steps=6, continue_from=first)


def test_the_closing_scores_follow_an_edited_test_simulator(finished, tmp_path):
    folder = shutil.copytree(finished.folder, tmp_path / "run")
    scores = [
        train(folder, test_simulator=simulator(x)).outcome for x in (jnp.cos, jnp.cos, jnp.tanh)
    ]
    assert scores[0] == scores[1]
    assert scores[0]["validation_rmse"] != scores[2]["validation_rmse"]


@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_python_and_the_command_resume_and_repeat_each_others_runs(cli, monkeypatch):
    sizes = {"steps": 2, "batch_size": 2}
    line = ["train", "model=cnn1d", "model.filters=2", "simulator=erp", "wandb.mode=disabled"]
    line += [
        "head.montage=biosemi16",
        "head.n_sources=40",
        *(f"train.{k}={x}" for k, x in sizes.items()),
    ]

    def python(out):
        parts = {"head": head(), "simulator": "erp"}
        return esi_jax.train(esi_jax.models.CNN1D(2), **parts, **sizes, progress=False, out=out)

    first = python("python")
    cli("train", "--config-path", "python", "--config-name", "config", "out=again")
    assert esi_jax.load_run("again").history.equals(first.history)
    cli(*line, "out=command")
    configs = [yaml.safe_load(Path(x, "config.yaml").read_text()) for x in ("python", "command")]
    assert [x.partition(" ")[0] for x in changed_keys(*configs, ())] == ["out"]
    monkeypatch.delattr(Trainer, "step")
    cli(*line, "out=python")
    assert python("command").outcome["validation_rmse"] == first.outcome["validation_rmse"]


def test_a_run_of_objects_that_no_file_holds_is_not_repeated_without_them(cli, folder):
    with pytest.raises(SystemExit, match=r"cannot import|a file cannot hold"):
        cli("train", f"--config-path={folder}", "--config-name=config", "out=again")


def test_a_module_stands_with_all_of_the_users_own_that_it_imports(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_tools").mkdir()
    texts = {
        "own_metric.py": "import numpy\ndef size(x):\n    from own_tools.norms import POWER\n",
        "own_tools/__init__.py": "",
        "own_tools/norms.py": "from .values import POWER\n",
        "own_tools/values.py": "POWER = 2\n",
    }
    for name, text in (texts | {"own_unused.py": ""}).items():
        (tmp_path / name).write_text(text)
    assert module_files(["own_metric"]) == sorted(tmp_path / name for name in texts)


def test_a_callback_with_other_values_gets_a_warning(finished, tmp_path):
    def stop_at(step):
        return lambda run: bool(run.history["step"].max() >= step)

    train(tmp_path, callbacks=stop_at(2))
    with warnings.catch_warnings(action="error", category=EsiWarning):
        train(tmp_path, callbacks=stop_at(2))
    with pytest.warns(EsiWarning, match="same set of callbacks"):
        train(tmp_path, callbacks=stop_at(3))


def test_a_finished_run_without_its_checkpoint_is_not_trained_for_nothing(folder):
    shutil.rmtree(folder / "checkpoints")
    with pytest.raises(InputError, match="its checkpoint is gone"):
        train(folder)


def test_a_folder_names_the_versions_the_device_and_the_users_commit(
    finished, tmp_path, monkeypatch
):
    made_by = json.loads((finished.folder / "run.json").read_text())["made_by"]
    assert made_by["versions"]["esi-jax"] == esi_jax.__version__
    assert made_by["versions"]["jax"] == jax.__version__
    assert made_by["device"]["platform"] == jax.default_backend()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("__main__.__file__", str(tmp_path / "study.py"), raising=False)
    (tmp_path / "study.py").touch()
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Start"]):
        subprocess.run([*git, *words], check=True, capture_output=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    assert provenance.made_by()["git"] == {"commit": commit, "uncommitted_changes": False}
    (tmp_path / "study.py").write_text("pass")
    assert provenance.made_by()["git"]["uncommitted_changes"]
