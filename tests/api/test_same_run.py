"""A run's folder is continued only for the same work."""

import json
import shutil
import subprocess
import warnings
from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
import pytest

import esi_jax
from esi_jax import EsiWarning, InputError
from esi_jax.models import Network
from esi_jax.simulate import Simulator, Waveform
from esi_jax.support import provenance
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
