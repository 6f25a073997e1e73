"""One battery over everything in conf/. A file that no table here names fails the first test."""

import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import yaml

from esi_jax import config
from esi_jax.head.forward import from_forward
from esi_jax.training.losses import PosteriorLoss
from esi_jax.training.run_folder import variable_shapes
from esi_jax.training.workflow import build_trainer
from tests.helpers import draw, on_device, template

SMALL_CEDNET = "latent_maps=16 spatial_maps=[8,4] spatial_stride=10 spatial_kernel=10"
SMALL_CEDNET += " time_reduction=2 encoder_maps=[4] decoder_maps=[2]"
MODELS = {
    "cednet": SMALL_CEDNET,
    "cednet_paper": SMALL_CEDNET,
    "dae": SMALL_CEDNET,
    "deep_meg": "hidden=[64,64] temporal_maps=[4,4]",
    "topo_cnn": "hidden=[64] image_size=15 dropout=0",
    "cnn1d": "filters=64",
    "lstm": "units=16 layers=1",
    "deepsif": "hidden=32 layers=1",
    "esbn": "hidden=[64] dropout=0",
    "sifnet": "block_maps=[16]",
    "leadnet": "patches=2 rounds=2",
}
SAME_NETWORK = {"leadnet_tune": "leadnet"}
SIMULATORS = ["tbf", "erp", "deep_meg", "snapshot", "sereega", "neural_mass", "mixture", "varied"]
HEADS = {"template_eeg": 64, "template_meg": 306, "template_volume": 64, "deep_meg": 102}
COMMANDS = ["train", "evaluate", "localize"]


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


def test_every_config_is_in_the_battery():
    tables = {
        "model": [*MODELS, *SAME_NETWORK],
        "simulator": SIMULATORS,
        "head": HEADS,
        "": COMMANDS,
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


def small_trainer(name):
    overrides = [f"model.{change}" for change in MODELS[name].split()]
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
    rate, steps = {"topo_cnn": (0.001, 2000), "leadnet": (0.01, 120)}.get(name, (0.01, 300))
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
        state, loss = step(state, small_head)
        losses.append(float(loss))
    best = -1 if name in ("cnn1d", "lstm", "deepsif") else 0  # of the cosine loss
    # LeadNet has no weight that belongs to a place, so it can memorise only so much.
    assert losses[-1] - best < (0.7 if name == "leadnet" else 0.3) * (losses[0] - best)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("cednet_paper", "dae")])
def test_model_takes_meg_a_volume_and_a_single_instant(name, meg_volume):
    estimator = small_trainer(name).estimator
    variables = variable_shapes(estimator, meg_volume, 40)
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
