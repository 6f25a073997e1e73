"""One battery over everything in conf/. A file that no table here names fails the first test."""

import dataclasses
import functools
import re
from pathlib import Path

import hydra
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import yaml

import esi_jax
from esi_jax.commands import config
from esi_jax.head.forward import from_forward
from esi_jax.losses import PosteriorLoss
from esi_jax.runs import shipped
from esi_jax.runs.older_formats import changed_keys
from esi_jax.training.batches import Task
from esi_jax.training.dispatch import Dispatcher
from tests import helpers
from tests.commands.test_studies import BUDGETS, STUDIES
from tests.helpers import build_trainer, draw, on_device, template

SMALL_CEDNET = "latent_maps=16 spatial_maps=[8,4] spatial_stride=10 spatial_kernel=10"
SMALL_CEDNET += " time_reduction=2 encoder_maps=[4] decoder_maps=[2]"
MODELS = {
    "cednet": SMALL_CEDNET,
    "cednet_paper": SMALL_CEDNET,
    "dae": SMALL_CEDNET,
    "deep_meg": "hidden=[64,64] temporal_maps=[4,4]",
    "topo_cnn": "hidden=[512] image_size=9 dropout=0",
    "cnn1d": "filters=64",
    "lstm": "units=16 layers=1",
    "deepsif": "hidden=32 layers=1",
    "esbn": "hidden=[64] dropout=0",
    "sifnet": "block_maps=[16]",
    "patchnet": "sizes=4 rounds=2",
    "leadnet": "patches=2 rounds=2",
}
SAME_NETWORK = {"leadnet_tune": "leadnet"}
SHIPPED = ["leadnet_dipoles", "leadnet_v2"]
# These need the sensors' types; see test_realistic.py.
WITH_ADDITIONS = ["realistic", "anything", "as_recorded", "compact"]
SIMULATORS = ["tbf", "erp", "deep_meg", "snapshot", "sereega", "neural_mass", "mixture", "varied"]
HEADS = {"template_eeg": 64, "template_meg": 306, "template_volume": 64, "deep_meg": 102}
COMMANDS = ["train", "evaluate", "localize", "experiment", "simulate"]
PLUGINS = {"launcher/slurm": "Slurm", "launcher/parallel": "Joblib", "sweeper/search": "Optuna"}


def included(path):
    """The config files that a file's defaults list names, and theirs in turn."""
    found = {path}
    for entry in yaml.safe_load(path.read_text()).get("defaults", []):
        name = entry if isinstance(entry, str) else "{}/{}".format(*next(iter(entry.items())))
        name = name.removeprefix("override ")
        group, _, rest = name.partition("@")
        name = group + ("/" + rest.rpartition("/")[2] if isinstance(entry, dict) and rest else "")
        other = (
            config.CONF / name[1:] if name.startswith("/") else path.parent / name
        ).with_suffix(".yaml")
        found |= included(other) if other.exists() else set()
    return found


def test_the_topography_cnns_printed_recipe_is_a_plain_step_on_the_absolute_error(small_head):
    trainer = build_trainer(config.load("train", ["model=topo_cnn", "loss=mae", "optimizer=sgd"]))
    sample = draw("snapshot", small_head, 2)
    losses = trainer.estimator.loss(sample.sources - 3, sample, small_head)
    step, _ = trainer.optimizer.update(np.float32([2, -4]), trainer.optimizer.init(np.zeros(2)))
    np.testing.assert_allclose([*losses, step[1] / step[0]], [3, 3, -2], rtol=1e-5)


def test_every_config_is_in_the_battery():
    tables = {
        "model": [*MODELS, *SAME_NETWORK, *SHIPPED],
        "simulator": [*SIMULATORS, *WITH_ADDITIONS, "unlabelled"],
        "head": HEADS,
        "": COMMANDS,
        "hydra": [*PLUGINS, "launcher/stacked"],  # which tests/training/test_stacking.py runs
        "experiment": [*STUDIES, "robustness", "leaderboard_realistic", "real_data"],
        "budget": BUDGETS,
        "loss": ["mae", "huang", "huang_dae"],
        "optimizer": ["sgd"],
    }
    roots = [
        config.CONF / group / f"{name}.yaml" for group, names in tables.items() for name in names
    ]
    assert set().union(*map(included, roots)) == set(Path(config.CONF).rglob("*.yaml"))
    for name, other in SAME_NETWORK.items():
        assert (
            config.load("train", [f"model={name}"])["model"]
            == config.load("train", [f"model={other}"])["model"]
        )


@pytest.mark.parametrize("name", [*SHIPPED, "cednet_paper_v1"])
def test_the_shipped_weights_came_from_their_recipe_as_it_is(name):
    stored = yaml.safe_load((shipped.FOLDER / f"{name}.yaml").read_text())
    stored.pop("clock", None)  # a result of the run, and no setting
    recipe = config.load("train", [f"model={name.removesuffix('_v1')}"])
    assert changed_keys(stored, {key: recipe[key] for key in stored}, ("train.checkpoint_",)) == []
    assert {"simulator", "head", "extra_heads", "train"} <= set(stored)


@pytest.mark.parametrize("name", WITH_ADDITIONS)
def test_additions_lower_for_cuda_and_tpu_with_no_call_to_the_host(name):
    head = esi_jax.make_head(montage="biosemi16", n_sources=100, true_heads=2)
    program = jax.export.export(
        jax.jit(lambda key: esi_jax.draw(name, head, 3, key)), platforms=["cuda", "tpu"]
    )(jax.random.key(0)).mlir_module()
    assert "stablehlo.dot_general" in program
    assert not re.search(r"@\w*callback|stablehlo\.(send|recv|infeed|outfeed)", program)


@pytest.mark.parametrize("name", PLUGINS)
def test_launcher_or_sweeper_builds_its_plugin(name):
    group, option = name.split("/")
    config.register()
    with hydra.initialize(None, version_base="1.3"):
        whole = hydra.compose("train", [f"hydra/{group}={option}"], return_hydra_config=True)
    plugin = hydra.utils.instantiate(whole.hydra[group])
    assert type(plugin).__name__.startswith(PLUGINS[name])
    assert option != "search" or whole.hydra.sweeper.sampler.seed == 0
    assert option != "slurm" or plugin.params["max_num_timeout"] > 0


@pytest.fixture(scope="module")
def meg_volume(forwards):
    return on_device(from_forward(forwards["volume"]).pick(range(102)))


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """Stands in for a simulator, which would double each model's compile time."""

    samples: object
    n_times = 8

    def __call__(self, key, head):
        return jax.tree.map(lambda x: jnp.asarray(x)[jax.random.key_data(key)[0] % 4], self.samples)


@pytest.fixture(scope="module")
def replay(small_head):
    return Replay(draw("erp", small_head, 4, n_times=8, sfreq=40, space__area=15, noise__snr_db=0))


def small_trainer(name, *others):
    overrides = [*(f"model.{change}" for change in MODELS[name].split()), *others]
    batch = [
        "train.batch_size=4",
        "train.dataset_size=4",
        "train.instants=null",
        "train.channel_dropout=0",
    ]
    return build_trainer(
        config.load("train", [f"model={name}", *overrides, *batch, "train.noise_level_error=0"])
    )


@pytest.mark.parametrize("name", MODELS)
def test_model_overfits_one_batch(name, small_head, replay):
    trainer = small_trainer(name)
    rate, steps = {"topo_cnn": (0.001, 300), "leadnet": (0.01, 120)}.get(name, (0.01, 300))
    trainer = dataclasses.replace(
        trainer, optimizer=optax.adam(optax.linear_schedule(rate, 0, steps))
    )
    if name == "leadnet":  # it starts from the Bayesian answer, so hide the sources in more noise,
        # and score the centres alone, since no weight can learn the noise on a time course
        estimator = dataclasses.replace(trainer.estimator, loss=PosteriorLoss(0, 1))
        trainer = dataclasses.replace(trainer, estimator=estimator)
        replay = Replay(
            replay.samples._replace(sensors=replay.samples.sensors - 0.5 * replay.samples.clean)
        )
    state = jax.jit(trainer.initial_state, static_argnums=1)(small_head, 8)
    step, losses = jax.jit(functools.partial(trainer.step, replay)), []
    for _ in range(steps):
        state, measures = step(state, small_head)
        losses.append(float(measures.loss))
    best = -1 if name in ("cnn1d", "lstm", "deepsif") else 0  # of the cosine loss
    # LeadNet has no weight that belongs to a place, so it can memorise only so much.
    assert losses[-1] - best < (0.7 if name == "leadnet" else 0.3) * (losses[0] - best)


@pytest.mark.parametrize(
    "name", [n for n in MODELS if n not in ("cednet", "dae", "leadnet", "patchnet")]
)
def test_bfloat16_reaches_the_network_but_not_the_weights_or_the_physics(name, small_head, replay):
    trainer = small_trainer(name, "train.precision=bfloat16")
    state = jax.eval_shape(lambda: trainer.initial_state(small_head, 8))
    lowered = jax.jit(functools.partial(trainer.step, replay)).lower(state, small_head)
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert any(line.endswith("bf16>") for line in products)
    assert not any("HIGHEST" in line and "22x100xbf16" in line for line in products)
    assert {str(x.dtype) for x in jax.tree.leaves(lowered.out_info)} == {"float32", "int32"}


@pytest.mark.parametrize(
    ("name", "simulator", "jobs"),
    [
        ("cednet", "tbf", 3),
        ("topo_cnn", "snapshot", 1),
        ("lstm", "sereega", 1),
        ("leadnet", "varied", 1),
    ],
)
def test_steps_lower_for_cuda_and_tpu_with_no_call_to_the_host(
    name, simulator, jobs, small_head, monkeypatch
):
    trainer, simulate = small_trainer(name), helpers.simulator(simulator, small_head)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # which picks the form
    state = jax.eval_shape(lambda: trainer.initial_state(small_head, simulate.n_times))
    trainer = dataclasses.replace(trainer, settings=dataclasses.replace(trainer.settings, steps=99))
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state)
    traced = Dispatcher([trainer] * jobs, [Task(small_head, simulate)], [zeros] * jobs).traced()
    program = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert traced.out_info[1].shape == (jobs, 10, 4)
    assert not re.search(r"@\w*callback|stablehlo\.(send|recv|infeed|outfeed)|@lapack", program)
    assert ("stablehlo.convolution" in program) == (name == "topo_cnn")
    assert "rng_bit_generator" not in program


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("cednet_paper", "dae")])
def test_model_takes_meg_a_volume_and_a_single_instant(name, meg_volume):
    estimator = small_trainer(name).estimator
    variables = estimator.variable_shapes(meg_volume, 40)
    result = jax.eval_shape(estimator.predict, variables, jnp.ones((2, 102, 1)), meg_volume)
    assert getattr(result, "sources", result).shape == (2, meg_volume.n_sources, 1)


@pytest.mark.parametrize("name", SIMULATORS)
def test_simulator_draws_meg_in_a_volume(name, meg_volume):
    samples = draw(name, meg_volume, 6)
    assert all(np.isfinite(part).all() for part in samples)
    np.testing.assert_array_equal(samples.sources.any((1, 2)), samples.active.any(1))
    np.testing.assert_allclose(
        samples.noise_level,
        np.sqrt(((samples.sensors - samples.clean) ** 2).mean((1, 2))),
        rtol=1e-3,
    )


@pytest.mark.parametrize("name", HEADS)
def test_head_has_its_sensors_and_sees_every_source(name):
    gain = template(name).gain
    assert len(gain) == HEADS[name]
    assert np.isfinite(gain).all()
    assert gain.any((0, 2)).all()
