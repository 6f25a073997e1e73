import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from esi_jax import InputError
from esi_jax.commands import config
from esi_jax.models.layers import convolve
from esi_jax.models.topo_cnn import flatten_sensors, scalp_painter
from esi_jax.runs.estimator import estimator_from
from tests.helpers import relative_error


def estimator(name, *overrides):
    return estimator_from(config.load("train", [f"model={name}", *overrides]))


def resized(head, channels, sources):
    return head.replace(
        lead_field=head.lead_field[np.arange(channels) % 64, :sources],
        positions=head.positions[:sources],
        sensor_positions=head.sensor_positions[np.arange(channels) % 64],
        sensor_groups=(0,) * channels,
    )


def random_like(shapes):
    rng = np.random.default_rng(0)
    return jax.tree.map(
        lambda x: jnp.asarray(
            rng.uniform(0.5, 1, x.shape) if x.ndim < 2 else rng.normal(0, 0.3, x.shape), x.dtype
        ),
        shapes,
    )


def count_parameters(model, head):
    return sum(x.size for x in jax.tree.leaves(model.variable_shapes(head, 40)["params"]))


@pytest.mark.parametrize(
    ("name", "count"), [("cnn1d", 2_957_312), ("lstm", 462_740), ("deepsif", 22_369_028)]
)
def test_parameter_counts_are_the_papers(head, name, count):
    assert count_parameters(estimator(name), resized(head, 90, 994)) == count


def test_cednet_has_a_size_in_the_papers_range(head):
    assert 312_250 <= count_parameters(estimator("cednet_paper"), head) <= 509_846


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("length", "taps", "stride"),
    [(1, 10, 2), (9, 3, 8), (64, 6, 1), (77, 20, 2), (90, 5, 4), (40, 32, 32)],
)
def test_dense_convolution_equals_flaxs(length, taps, stride, transposed):
    rng = np.random.default_rng(0)
    x, kernel = (
        jnp.asarray(rng.normal(size=shape), jnp.float32)
        for shape in ((2, length, 12), (taps, 12, 3))
    )
    layer = (nn.ConvTranspose if transposed else nn.Conv)(3, (taps,), (stride,), use_bias=False)
    expected = jax.jit(layer.apply)({"params": {"kernel": kernel}}, x).reshape(2, -1)
    ours = jax.jit(convolve, static_argnums=(2, 3))(x.reshape(2, -1), kernel, stride, transposed)
    assert relative_error(ours, expected) < 1e-5


@pytest.mark.parametrize(
    ("name", "settings", "sources", "times"),
    [
        (
            "cednet_paper",
            "time_reduction=4 spatial_stride=4 spatial_encoder_kernel=6 latent_maps=8",
            90,
            14,
        ),
        ("deep_meg", "hidden=[16] temporal_maps=[2,3,4]", 20, 1),
        ("deep_meg", "hidden=[16] temporal_maps=[2,3]", 20, 50),
        ("topo_cnn", "hidden=[16,8] image_size=9", 20, 4),
        ("cnn1d", "filters=8 temporal_kernel=4", 20, 30),
        ("lstm", "units=5", 20, 12),
        ("deepsif", "hidden=8 layers=1", 260, 4),
    ],
)
def test_fast_forms_have_the_outputs_and_gradients_of_literal_layers(
    head, name, settings, sources, times
):
    head = resized(head, 9, sources)
    model = estimator(name, *(f"model.{setting}" for setting in settings.split()))
    variables = random_like(model.variable_shapes(head, times))
    length = times + 2 * model.network.context()
    sensors, target = random_like([jnp.zeros((3, 9, length)), jnp.zeros((3, sources, times))])

    def results(form):
        network = dataclasses.replace(model.network, form=form)

        def loss(params):
            output, stats = network.apply(
                variables | {"params": params}, sensors, head, True, mutable=["batch_stats"]
            )
            return (output * target).sum(), (output, stats)

        gradient, (output, stats) = jax.jit(jax.grad(loss, has_aux=True))(variables["params"])
        trees = [jax.tree.leaves(tree) for tree in (output, stats, gradient)]
        return [np.concatenate([np.ravel(x) for x in leaves]) for leaves in trees if leaves]

    for fast, literal in zip(results("dense"), results("literal"), strict=True):
        assert relative_error(fast, literal) < 1e-3


@pytest.mark.parametrize(
    "overrides",
    [
        "temporal_kernel=9 spatial_kernel=20 spatial_encoder_kernel=8 temporal_stride=4 "
        "spatial_stride=8",
        "temporal_kernel=3 spatial_kernel=3 temporal_stride=8 temporal_decoder_stride=4 "
        "encoder_maps=[32,16,8]",
    ],
)
def test_cednet_takes_the_papers_ablations_at_awkward_sizes(head, overrides):
    model, head = (
        estimator("cednet_paper", *(f"model.{o}" for o in overrides.split())),
        resized(head, 73, 994),
    )
    variables = model.variable_shapes(head, 47)
    assert jax.eval_shape(model.predict, variables, jnp.ones((2, 73, 47)), head).shape == (
        2,
        994,
        47,
    )


def test_deep_meg_over_a_recording_equals_sliding_its_window(small_head):
    model = estimator("deep_meg", "model.hidden=[16]", "model.temporal_maps=[2,3,4,5]")
    variables = random_like(model.variable_shapes(small_head, 1))
    sensors = random_like(jnp.zeros((1, small_head.n_channels, 25)))
    apply = jax.jit(lambda x: model.network.apply(variables, x, small_head, False))
    slid = jnp.concatenate([apply(sensors[..., start : start + 21]) for start in range(5)], -1)
    assert relative_error(apply(sensors), slid) < 1e-5


def test_scalp_image_interpolates_a_smooth_field(head):
    image = np.einsum(
        "c,cxy->xy",
        flatten_sensors(head)[:, 0],
        jax.jit(scalp_painter, static_argnums=1)(head, 67)[..., 0],
    )
    np.testing.assert_allclose(image[15:52, 33], np.linspace(-1, 1, 67)[15:52], atol=0.01)


def test_monte_carlo_dropout_is_seeded_and_needs_dropout(small_head):
    model = estimator("esbn", "model.hidden=[32]", "model.dropout=0.5")
    variables = random_like(model.variable_shapes(small_head, 2))
    sensors = random_like(jnp.zeros((small_head.n_channels, 2)))
    first, again, other = (
        model.solver(variables, small_head, 500, seed)(sensors) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first.sources, again.sources)
    assert (first.sources != other.sources).any()
    assert (first.spread > 0).all()
    # The read-out is linear, so the mean tends to the prediction without dropout.
    assert relative_error(first.sources, model.solver(variables, small_head)(sensors)) < 0.15
    plain = estimator("cnn1d", "model.filters=4")
    with pytest.raises(InputError, match="CNN1D has none"):
        plain.solver(random_like(plain.variable_shapes(small_head, 2)), small_head, 5)
