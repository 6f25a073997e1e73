"""Accelerators lower float32 products unless each asks for more, in the program itself."""

import re

import jax
import jax.numpy as jnp
import optax
import pytest

import esi_jax
from esi_jax.metrics import METRICS, Case, score
from esi_jax.metrics.registry import ON_HOST
from esi_jax.models import LeadNet, Network
from esi_jax.runs.estimator import Estimator
from esi_jax.solvers import SOLVERS
from esi_jax.support.presets import preset
from esi_jax.support.specs import instantiate
from esi_jax.training.settings import Settings
from esi_jax.training.step import Trainer
from tests import helpers


def loose_products(function, *arguments):
    program = jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    products = re.findall(r".*stablehlo\.(?:dot_general|convolution).*", program)
    assert products
    assert jax.config.jax_default_matmul_precision is None
    return [line for line in products if line.count("HIGHEST") < 2]


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers(name, small_head):
    def solve(head, sensors):
        return SOLVERS[name](head)(sensors)

    assert not loose_products(solve, small_head, jnp.ones((small_head.n_channels, 8)))


def test_leadnet_and_its_gradient(small_head):
    network, sensors = LeadNet(), jnp.ones((1, small_head.n_channels, 8))
    weights = jax.eval_shape(lambda: network.init(jax.random.key(0), sensors, small_head, False))
    gradient = jax.grad(lambda w, head: network.apply(w, sensors, head, True).sources.sum())
    assert not loose_products(gradient, weights, small_head)


def test_metrics(small_head):
    def scores(head):
        sample = jax.tree.map(lambda x: x[0], esi_jax.draw(simulator, head, 1))
        return score(Case(sample.sources + 1, sample, head, 200), sorted({*METRICS} - {*ON_HOST}))

    simulator = esi_jax.make_simulator("erp")
    assert not loose_products(scores, small_head)


class WithoutProducts(Network):
    def setup(self):
        self.gain = self.param("gain", lambda _: jnp.ones(()))

    def __call__(self, sensors, head, train):
        return self.gain * sensors[:, :1] * jnp.ones((head.n_sources, 1))


@pytest.mark.parametrize(("simulator", "loss"), [("tbf", "huang"), ("sereega", "relative")])
def test_the_physics_of_a_training_step(simulator, loss, small_head):
    estimator = Estimator(WithoutProducts(), instantiate(preset("loss", loss)))
    trainer = Trainer(estimator, optax.sgd(1), Settings(batch_size=2, channel_dropout=0.5), 0)
    made = helpers.simulator(simulator, small_head)
    state = jax.eval_shape(lambda: trainer.initial_state(small_head, made.n_times))
    assert not loose_products(lambda *given: trainer.step(made, *given), state, small_head)


def test_lcmv_factors_no_wide_matrix_for_each_source(small_head):
    free = small_head.replace(lead_field=jnp.tile(small_head.lead_field, 3))
    sensors = jnp.ones((free.n_channels, 8))
    assert "svd[" not in str(jax.make_jaxpr(lambda head: SOLVERS["lcmv"](head)(sensors))(free))
