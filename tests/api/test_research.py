"""Training and evaluating from Python."""

import os
import signal
import sys
import tarfile
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import mne
import numpy as np
import optax
import pandas as pd
import pytest
import yaml

import esi_jax
from esi_jax import InputError
from esi_jax.commands import config
from esi_jax.models import CNN1D, CedNet, Network
from esi_jax.runs import shipped
from esi_jax.runs.folder import read_config
from esi_jax.simulate import Patches, Sample, Simulator
from esi_jax.support import presets
from esi_jax.support.specs import defaults_of, resolve
from tests.helpers import TINY_RUN, relative_error

SMALL = {"test_samples": 8, "validation_samples": 8, "validate_every": 10, "checkpoint_every": 10}


class Linear(Network):
    sources: int | None = None
    activation: object = nn.tanh

    @nn.compact
    def __call__(self, sensors, head, train):
        return nn.Dense(self.sources or head.n_sources)(self.activation(sensors.mT)).mT


@pytest.fixture(scope="module")
def head():
    return esi_jax.make_head(n_sources=100)


@pytest.fixture
def compilations():
    """The names of the programs that have been compiled, or fetched from the cache."""
    seen = []

    def listen(event, duration, fun_name="", **_):
        seen.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_python_and_the_commands_give_the_same_numbers(cli, head):
    cli("train", *TINY_RUN, "train.steps=20", "wandb.mode=disabled", "out=command")
    cli("evaluate", "methods=[command,sloreta]", "samples=8", "metrics=[rmse,r2]", "out=scores")
    before = (sorted(Path().rglob("*")), dict(os.environ), signal.getsignal(signal.SIGTERM))
    parts = {"head": head, "simulator": "tbf", "loss": "relative", "optimizer": "quick"}
    run = esi_jax.train(CNN1D(filters=64), **parts, steps=20, **SMALL)
    scores = esi_jax.evaluate({"a": run, "b": "sloreta"}, samples=8, metrics=["rmse", "r2"])
    assert (sorted(Path().rglob("*")), dict(os.environ), signal.getsignal(signal.SIGTERM)) == before
    stored = esi_jax.load_run("command")
    pd.testing.assert_frame_equal(run.history, stored.history)
    jax.tree.map(np.testing.assert_array_equal, run.variables, stored.variables)
    columns = ["sample", "depth_mm", "rmse", "r2"]
    np.testing.assert_allclose(scores[columns], pd.read_csv("scores/samples.csv")[columns], 1e-6)
    assert repr(run) == "<Run | CNN1D, 26,880 weights, 20 steps, 64 channels, 100 sources>"


def test_own_parts_train_resume_and_open(head, tmp_path):
    def loss(output, sample, head):
        return ((output - sample.sources) ** 2).mean((1, 2))

    def train(rate):
        noisy = optax.chain(optax.add_noise(1e-9, 0.5, jax.random.key(0)), optax.adam(rate))
        optimizer = optax.chain(noisy, optax.contrib.reduce_on_plateau())
        parts = {"head": head, "loss": loss, "optimizer": optimizer}
        return esi_jax.train(Linear(), **parts, steps=60, out=tmp_path, **SMALL)

    run = train(3e-3)
    assert run.history["validation_loss"].iloc[-1] < 0.7 * run.history["validation_loss"].iloc[0]
    for again in (esi_jax.load_run(tmp_path), train(3e-3)):
        jax.tree.map(np.testing.assert_array_equal, again.variables, run.variables)
        assert again.outcome == run.outcome
    with pytest.raises(InputError, match=r"different run \(optimizer"):
        train(1e-3)


def test_the_commands_open_a_users_model_with_imports(cli, head, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with tarfile.open(Path(__file__).parents[1] / "released" / "8f2f76b.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    stored = yaml.safe_load(Path("run/config.yaml").read_text())
    Path("my_linear.py").write_text("import esi_jax\nclass Mine(esi_jax.models.CNN1D): pass\n")
    stored["model"]["_target_"], stored["imports"] = "my_linear.Mine", ["my_linear"]
    Path("run/config.yaml").write_text(yaml.safe_dump(stored))
    command = ["localize", "recording=response.csv", "method=run", "window=[0.05,0.15]", "out=x"]
    with pytest.raises(SystemExit, match=r"imports=\[MODULE\]"):
        cli(*command)
    assert "my_linear" not in sys.modules
    cli(*command, "imports=[my_linear]")
    ours, released = (mne.read_source_estimate(f"{x}/estimate") for x in ("x", "localized_by_run"))
    assert relative_error(ours.data, released.data) < 1e-4


def test_draw_works_under_jit_and_gives_the_samples_that_evaluate_scores(head):
    simulator = esi_jax.make_simulator("tbf", snr_db=5)
    batch = esi_jax.draw(simulator, head, 4, seed=3)
    closed = jax.jit(lambda seed: esi_jax.draw(simulator, head, 4, seed))(3)
    passed = jax.jit(lambda head: esi_jax.draw(simulator, head, 4, 3))(head)
    for other in (closed, passed):
        assert relative_error(other.sensors, batch.sensors) < 1e-5
    snr = (batch.clean**2).sum((1, 2)) / ((batch.sensors - batch.clean) ** 2).sum((1, 2))
    np.testing.assert_allclose(snr, 10**0.5, rtol=1e-3)

    pseudo_inverse = np.linalg.pinv(np.asarray(head.lead_field), 1e-2)
    methods = {
        "both": lambda sensors, head: pseudo_inverse @ sensors,
        "builder": lambda head: lambda sensors: pseudo_inverse @ sensors,
        "numpy": lambda sensors: np.dot(pseudo_inverse, np.asarray(sensors)),
    }
    scores = esi_jax.evaluate(
        methods, head=head, simulator=simulator, samples=4, seed=3, metrics="rmse"
    )
    pair = [
        x / np.linalg.norm(x, axis=(1, 2), keepdims=True)
        for x in (pseudo_inverse @ batch.sensors, batch.sources)
    ]
    expected = ((pair[0] - pair[1]) ** 2).sum((1, 2))
    np.testing.assert_allclose(scores["rmse"], np.tile(expected, 3), rtol=1e-3)


def test_a_function_is_a_simulator(head):
    def one_dipole(key, head):
        centre = jax.random.randint(key, (1,), 0, head.n_sources)
        sources = jnp.zeros((head.n_sources, 3)).at[centre].set(1.0)
        clean, active = head.project(sources), jnp.ones(1, bool)
        return Sample(
            clean, clean, sources, centre, head.positions[centre], active, jnp.array(0.01)
        )

    simulator = esi_jax.make_simulator(one_dipole, sfreq=100)
    scores = esi_jax.evaluate(
        "dipole_scan", head=head, simulator=simulator, samples=8, metrics="le"
    )
    assert scores["le"].max() == 0


def test_a_localizer_compiles_once_and_follows_the_number_of_trials(
    evoked, fixed_forward, noise_cov, compilations
):
    localizer = esi_jax.make_localizer(evoked, fixed_forward, noise_cov, "dspm")
    first = localizer.localize(evoked)
    assert compilations
    compilations.clear()
    evoked.nave = 4
    second = localizer.localize(evoked.reorder_channels(evoked.ch_names[::-1]))
    assert not compilations
    assert relative_error(second.data, 2 * first.data) < 1e-5
    assert (
        relative_error(second.data, esi_jax.localize(evoked, fixed_forward, noise_cov, "dspm").data)
        < 1e-4
    )
    evoked.info["bads"] = ["Cz"]
    with pytest.raises(InputError, match="needs Cz"):
        localizer.localize(evoked)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"network": CedNet}, r"write CedNet\(\)"),
        ({"network": nn.Dense(3)}, "inherit from Network"),
        ({"network": "lsmt"}, "did you mean 'lstm'"),
        ({"network": Linear(sources=7)}, r"must return .* \(3, 100, 40\), .* not \(3, 7, 40\)"),
        ({"network": Linear(), "loss": lambda out, sample, head: out}, "one value a sample"),
        ({"loss": esi_jax.losses.Cosine}, r"Cosine\(\)"),
        ({"optimizer": optax.adam}, r"such as optax.adamw\(1e-3\)"),
        ({"head": np.eye(3)}, "make_head, or be a name; got ndarray"),
        ({"simulator": Patches()}, "got Patches"),
        ({"simulator": Simulator(space=Patches(area=500))}, "lower simulator.space.area"),
        ({"steps": 0}, "at least 1"),
        ({"setps": 3}, "did you mean 'steps'"),
        ({"wandb": "offline"}, "needs out="),
    ],
)
def test_bad_arguments_are_refused_before_a_step_is_compiled(
    head, arguments, message, compilations
):
    with pytest.raises(InputError, match=message):
        esi_jax.train(**{"head": head, "simulator": "erp"} | arguments)
    assert not [name for name in compilations if "step" in name or "initial" in name]


@pytest.mark.parametrize("group", ["head", "simulator", "loss", "optimizer", "model"])
def test_a_preset_is_what_hydra_composes(group):
    for name in presets.names(group):
        ours, hydras = presets.preset(group, name), config.load("train", [f"{group}={name}"])
        assert ours.get("model", ours) == hydras[group]
        if group == "model":
            assert hydras["train"] | ours.get("train", {}) == hydras["train"]
            assert ours.get("extra_heads", {}) == hydras["extra_heads"]
            for part, pick in ours.get("picks", {}).items():
                assert presets.preset(part, pick) == hydras[part]


def test_no_file_repeats_a_default():
    def repeated(node):
        if not isinstance(node, dict):
            return []
        defaults = defaults_of(resolve(node["_target_"])) if "_target_" in node else {}
        same = [key for key, value in node.items() if defaults.get(key, ...) == value]
        return same + [key for child in node.values() for key in repeated(child)]

    found = {path.name: repeated(presets.read(path)) for path in presets.CONF.rglob("*.yaml")}
    assert {name: keys for name, keys in found.items() if keys} == {}


def test_data_cleaner_than_the_training_reach_a_network_with_its_signals_size():
    head = esi_jax.make_head(n_sources=100)
    run = esi_jax.train(
        esi_jax.models.CNN1D(filters=4), head=head, simulator="tbf", loss="relative", steps=1
    )
    assert run.clock.top_snr_db == -5
    sizes = []
    for snr_db in (-5, 0, 20):
        sample = esi_jax.draw(esi_jax.make_simulator("tbf", snr_db=snr_db), head, 16)
        level = sample.noise_level[:, None, None]
        scale = run.estimator.scale(sample.sensors / level, run.clock.top_snr_db)
        sizes.append(np.sqrt(np.mean((sample.clean / level / scale) ** 2)))
    np.testing.assert_allclose(sizes, (1 + 10**0.5) ** -0.5, rtol=0.03)


def test_a_network_of_one_head_ships_with_that_head_and_its_clock(head, tmp_path, monkeypatch):
    run = esi_jax.train(
        CNN1D(filters=8), head=head, simulator="erp", steps=2, out=tmp_path / "run", **SMALL
    )
    monkeypatch.setattr(shipped, "FOLDER", tmp_path)
    shipped.store("small", run, read_config(run.folder))
    opened = shipped.load.__wrapped__("small")
    assert opened.clock == run.clock
    names = [one.origin.whitened.model.channel_names for one in (opened.head, head)]
    assert names[0] == names[1]
    scores = esi_jax.evaluate({"trained": run, "shipped": opened}, samples=4, metrics="rmse")
    by_method = scores.pivot(index="sample", columns="method", values="rmse")
    np.testing.assert_array_equal(by_method["shipped"], by_method["trained"])


@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_the_papers_network_localises_a_known_source_and_is_cited_as_itself():
    evoked = esi_jax.example_evoked()
    result = esi_jax.analyze(evoked, method="cednet_paper_v1", window=[0.08, 0.12])
    assert np.linalg.norm(np.subtract(result.peaks[0]["position_mm"], (-40, -25, 52))) < 15
    assert "DST-CedNet" in result.provenance.citation


@pytest.mark.slow
def test_a_run_starts_from_the_papers_network():
    sizes = {"steps": 1, "batch_size": 2, "validation_samples": 4}
    run = esi_jax.train("cednet_paper", init_from="cednet_paper_v1", **sizes)
    start = shipped.load("cednet_paper_v1").params
    moves = jax.tree.leaves(jax.tree.map(lambda a, b: abs(a - b).max(), run.params, start))
    assert 0 < max(moves) < 1.01e-4  # Adam's first step is its learning rate
