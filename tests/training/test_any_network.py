"""Any Flax module, with any output and any Optax optimiser, trains, is stored and predicts."""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import esi_jax
from esi_jax import EsiWarning, InputError
from esi_jax.head import Head
from esi_jax.models import Network
from esi_jax.runs import checkpoints

TINY = {"simulator": "erp", "loss": "mse", "batch_size": 4, "validation_samples": 4}
TINY |= {"test_samples": 2, "validation_metrics": ["rmse"], "progress": False, "steps": 4}


@pytest.fixture(scope="module")
def tiny():
    return esi_jax.make_head(montage="biosemi16", n_sources=20)


@pytest.fixture
def train(tiny):
    return lambda network, **more: esi_jax.train(network, **{"head": tiny} | TINY | more)


class Linear(Network):
    @nn.compact
    def __call__(self, sensors, head, train):
        return nn.Dense(head.n_columns)(sensors.mT).mT


class Block(nnx.Module):
    def __init__(self, width, rngs):
        self.linear, self.norm = nnx.Linear(width, 8, rngs=rngs), nnx.BatchNorm(8, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)

    def __call__(self, x, train):
        x = self.norm(self.linear(x), use_running_average=not train)
        return self.dropout(x, deterministic=not train)


class Everything(Network):
    @nn.compact
    def __call__(self, sensors, head, train):
        seen = self.variable("running", "batches", lambda: jnp.zeros((), int))
        best = self.variable("running", "best", lambda: jnp.full((), jnp.inf))
        self.variable("running", "key", jax.random.key, 3)
        if train and self.is_mutable_collection("running"):
            seen.value += 1
        self.sow("losses", "size", sensors.mean() + best.value)
        x = nnx.bridge.ToLinen(Block, (head.n_channels,))(sensors.mT, train)
        boxed = nn.with_partitioning(nn.initializers.lecun_normal(), (None, "model"))
        x = nn.SpectralNorm(nn.Dense(8))(nn.Dense(8, kernel_init=boxed)(x), update_stats=train)
        turn = self.param("turn", lambda _: jnp.ones(8, "complex64"))
        x = (
            jnp.fft.ifft(jnp.fft.fft(x) * turn).real
            + self.param("none", lambda _: jnp.ones(0)).sum()
        )
        if train:
            x += 0.1 * nn.Dense(8, name="in_training")(
                jax.random.normal(self.make_rng("z"), x.shape)
            )
        return nn.Dense(head.n_sources, name="out")(x).mT


@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_every_kind_of_variable_is_trained_stored_and_resumed(train, tiny, tmp_path, monkeypatch):
    options = {"checkpoint_every": 2, "ema": 0.5, "optimizer": "muon"}
    run = train(Everything(), out=tmp_path / "whole", **options)
    assert run.variables["running"]["batches"] == 4
    assert np.abs(run.params["turn"].imag).max() > 0
    assert run.layers["weights"].sum() == sum(x.size for x in jax.tree.leaves(run.params))
    sample, stored = esi_jax.draw("erp", tiny, 2), esi_jax.load_run(tmp_path / "whole")
    np.testing.assert_array_equal(stored.predict(sample), run.predict(sample))

    def save_and_stop(manager, checkpoint, save=checkpoints.save):
        save(manager, checkpoint)
        if checkpoint.latest.step == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints, "save", save_and_stop)
        train(Everything(), out=tmp_path / "halves", **options)
    resumed = train(Everything(), out=tmp_path / "halves", **options)
    np.testing.assert_array_equal(resumed.predict(sample), run.predict(sample))


def test_complex_weights_descend_to_the_minimum(train):
    class Turning(Network):
        @nn.compact
        def __call__(self, sensors, head, train):
            weight = self.param("weight", lambda _: jnp.zeros((), "complex64"))
            return jnp.abs(weight - (1 + 2j)) ** 2 * jnp.ones((len(sensors), head.n_sources, 40))

    def size(output, sample, head):
        return output.mean((1, 2))

    run = train(Turning(), loss=size, optimizer=optax.sgd(0.25), steps=3, precision="bfloat16")
    assert complex(run.params["weight"]) == pytest.approx((1 + 2j) * (1 - 0.5**3))


def test_each_named_stream_is_new_at_each_step_and_in_each_turn_of_a_scan(train):
    drawn = []

    class Cell(nn.Module):
        @nn.compact
        def __call__(self, carry, _):
            return carry, jax.random.normal(self.make_rng("inner"))

    class Drawing(Network):
        @nn.compact
        def __call__(self, sensors, head, train):
            scan = nn.scan(Cell, split_rngs={"inner": True, "params": True}, length=2)
            if self.has_rng("optional"):
                own = jax.random.normal(self.make_rng("optional"), (1,))
                jax.debug.callback(drawn.extend, jnp.append(scan()(0, None)[1], own))
            return nn.Dense(head.n_sources)(sensors.mT).mT

    train(Drawing(), steps=2)
    assert len(set(map(float, drawn))) == len(drawn) == 6


def by_hand(optimizer, start, steps):
    params, state = start, optimizer.init(start)
    for _ in range(steps):
        gradient = 2 * (getattr(params, "fast", params) - 3)
        updates, state = optimizer.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
    return params, state


class Constant(Network):
    @nn.compact
    def __call__(self, sensors, head, train):
        return self.param("level", nn.initializers.ones, ()) + jnp.zeros((len(sensors), 20, 40))


def to_three(output, sample, head):
    return ((output - 3) ** 2).mean((1, 2))


def test_the_weights_kept_are_those_that_optax_says_to_use(train):
    def kept(optimizer, **more):
        return train(Constant(), loss=to_three, optimizer=optimizer, steps=5, **more).params[
            "level"
        ]

    free = optax.contrib.schedule_free_adamw(0.1)
    for start in (1.0, 2.0):
        params, state = by_hand(free, jnp.array(start), 5)
        wanted = optax.contrib.schedule_free_eval_params(state, params)
        assert wanted != pytest.approx(float(params), 1e-3)
        chained = optax.chain(optax.clip(100), free)
        assert kept(chained, init_from={"level": jnp.array(start)}) == pytest.approx(
            float(wanted), 1e-5
        )
    ahead = optax.lookahead(optax.sgd(0.1), 2, 0.5)
    params, _ = by_hand(ahead, optax.LookaheadParams.init_synced(jnp.array(1.0)), 5)
    assert kept(ahead) == pytest.approx(float(params.slow), 1e-5) != float(params.fast)
    sharp = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.05))
    assert kept(sharp) == pytest.approx(float(by_hand(sharp, jnp.array(1.0), 4)[0]), 1e-5)
    opaque = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.05), opaque_mode=True)
    assert kept(opaque) == pytest.approx(float(by_hand(sharp, jnp.array(1.0), 10)[0]), 1e-5)


def test_an_infinite_state_of_the_optimiser_is_no_divergence(train):
    plateau = optax.chain(optax.adam(1e-3), optax.contrib.reduce_on_plateau(accumulation_size=50))
    assert train(Linear(), optimizer=plateau).history["step"].iloc[-1] == 4


class NeedsTruth(Network):
    @nn.compact
    def __call__(self, sensors, head, train):
        return nn.Dense(head.n_sources)(sensors.mT).mT * head.true_heads.alignment.mean()


class NeedsBatch(Network):
    @nn.compact
    def __call__(self, sensors, head, train):
        state = self.variable("cache", "last", jnp.zeros, len(sensors))
        if train:
            state.value = sensors.mean((1, 2))
        return nn.Dense(head.n_sources)(sensors.mT).mT


def test_what_cannot_work_is_named_before_a_folder_is_made(train, tiny, tmp_path):
    def refused(match, network, **more):
        with pytest.raises(InputError, match=match) as caught:
            train(network, out=tmp_path / "run", **more)
        assert "\n" not in str(caught.value) and not (tmp_path / "run").exists()

    population = esi_jax.make_head(tiny, true_heads=1)
    refused(
        r"a prediction.*AttributeError at test_any_network.py:\d+", NeedsTruth(), head=population
    )
    refused("cache/last has the shape", NeedsBatch())
    refused("the loss cannot work.*missing", Linear(), loss=lambda output, *_: output.missing)
    wants_more = optax.GradientTransformationExtraArgs(lambda _: (), lambda *_, hessian, **__: None)
    refused("a training step.*hessian", Linear(), optimizer=wants_more)
    refused("must take the run alone", Linear(), callbacks=[lambda: None])


class Output(NamedTuple):
    sources: jax.Array
    spread: jax.Array
    divergence: jax.Array


class Unsure(Network):
    @nn.compact
    def __call__(self, sensors, head, train):
        sources = nn.Dense(head.n_sources)(sensors.mT).mT
        return Output(sources, 2 * jnp.abs(sources), jnp.array(7.0))


@pytest.mark.parametrize("loss", ["relative", "cosine", lambda out, *_: out.spread.mean((1, 2))])
def test_the_spread_keeps_the_units_of_the_sources_all_the_way(train, tiny, loss):
    def ratio(case):
        return case.output.spread.sum() / jnp.abs(case.estimate).sum() + case.output.divergence

    run = train(Unsure(), loss=loss, validation_metrics=[ratio])
    assert run.history["validation_ratio"].iloc[-1] == pytest.approx(9, 1e-4)
    np.testing.assert_allclose(esi_jax.evaluate([run], samples=2, metrics=ratio)["ratio"], 9, 1e-4)
    whole = run.predict(esi_jax.draw("erp", tiny, 2), whole=True)
    np.testing.assert_allclose(whole.spread, 2 * np.abs(whole.sources), 1e-4)
    evoked = esi_jax.example_evoked().pick(list(tiny.origin.whitened.model.channel_names))
    result = esi_jax.analyze(evoked, method=run, window=[0.08, 0.12])
    assert result.spread.sum() == pytest.approx(2 * np.abs(result.stc.data).sum(), 0.05)


def test_dropout_draws_turn_on_flaxs_dropout_and_leave_batch_norm_alone(train, tiny):
    class Dropping(Network):
        @nn.compact
        def __call__(self, sensors, head, train):
            x = nn.BatchNorm(use_running_average=not train)(nn.Dense(head.n_sources)(sensors.mT))
            return nn.Dropout(0.5, deterministic=not train)(x).mT

    run, sensors = train(Dropping()), jnp.ones((16, 2))
    plain = run.estimator.solver(run.variables, tiny.bare())(sensors)
    drawn = run.estimator.solver(run.variables, tiny.bare(), 2000)(sensors)
    # Each value is 0 or twice itself, with equal chances.
    np.testing.assert_allclose(drawn.spread, np.abs(plain), rtol=0.02)
    with pytest.raises(InputError, match=r"samples with self.make_rng"):
        esi_jax.evaluate([run], options={"runs": {"draws": 4}}, samples=2)


def test_the_network_gets_what_prepare_gives_and_the_loss_gets_the_head(train, tiny):
    class Prepared(Network):
        any_head: ClassVar[bool] = True

        @nn.nowrap
        def prepare(self, head):
            return {"kernel": head.lead_field.T}

        @nn.compact
        def __call__(self, sensors, prepared, train):
            return self.param("gain", nn.initializers.ones, ()) * prepared["kernel"] @ sensors

    def loss(output, sample, head):
        assert isinstance(head, Head)
        return (output**2).mean((1, 2))

    sample = esi_jax.draw("erp", tiny, 1)
    fitted = tiny.project(train(Prepared(), loss=loss).predict(sample, tiny))
    assert (fitted * (sample.sensors - fitted)).sum() == pytest.approx(
        0, abs=1e-3 * float((fitted**2).sum())
    )


def test_on_a_recording_row_i_is_sensor_i():
    evoked, seen = esi_jax.example_evoked(), {}
    evoked.data[evoked.ch_names.index("O2"), evoked.times > 0.2] += 1e-3

    def spy(sensors, head):
        seen.update(sensors=np.asarray(sensors), head=head)
        return np.asarray(head.lead_field).T @ seen["sensors"]

    with pytest.warns(EsiWarning):
        esi_jax.localize(evoked, method=spy, window=[0.25, 0.3], head_options={"n_sources": 64})
    trained_on = esi_jax.make_head(recording=evoked, window=[0.08, 0.12], n_sources=64)
    row = trained_on.origin.whitened.model.channel_names.index("O2")
    assert np.abs(seen["sensors"]).mean(1).argmax() == row
    np.testing.assert_allclose(seen["head"].sensor_positions, trained_on.sensor_positions)
    np.testing.assert_allclose(seen["head"].lead_field, trained_on.lead_field, atol=1e-3)


class Coder(Network):
    decoder: str = "decoder"

    @nn.compact
    def __call__(self, sensors, head, train):
        code = nn.BatchNorm(not train, name="norm")(nn.Dense(4, name="encoder")(sensors.mT))
        return nn.Dense(head.n_sources, name=self.decoder)(code).mT


def test_init_from_takes_a_part_and_says_which(train, tmp_path):
    first, still = train(Coder()), {"optimizer": optax.sgd(0), "seed": 1, "steps": 1}
    finer = {"head": esi_jax.make_head(montage="biosemi16", n_sources=30), "init_from": first}
    with pytest.raises(InputError, match=r"other shapes .* in decoder.*init_layers=\["):
        train(Coder(), **finer)
    run = train(Coder(), init_layers=["enc*"], out=tmp_path, **finer | still)
    assert run.inherited == esi_jax.load_run(tmp_path).inherited == ("encoder",)
    np.testing.assert_array_equal(
        run.params["encoder"]["kernel"], first.params["encoder"]["kernel"]
    )
    assert (run.params["norm"]["bias"] == 0).all() and first.params["norm"]["bias"].any()
    with pytest.warns(EsiWarning, match=r"Took .*encoder.* other start anew"):
        assert set(train(Coder("other"), init_from=first).inherited) == {"encoder", "norm"}
    with pytest.raises(InputError, match="init_layers names 'coder'"):
        train(Coder(), init_from=first, init_layers="coder")
