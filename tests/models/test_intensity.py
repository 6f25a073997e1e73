"""The default network's algebra against closed forms, and what it must not depend on."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import esi_jax
from esi_jax.losses import PointProcess
from esi_jax.methods import open_method
from esi_jax.methods.filtering import Filtering
from esi_jax.models.intensity import scans
from esi_jax.models.intensity.places import describe_head
from tests.helpers import relative_error


@pytest.fixture(scope="module")
def head():
    made = esi_jax.make_head(montage="biosemi32", n_sources=300, true_heads=1)
    return jax.device_get(made.with_free_dipoles())


@pytest.fixture(scope="module")
def run():
    return open_method("leadnet_v2").run


@pytest.fixture(scope="module")
def sensors(head):
    column = np.linalg.norm(head.lead_field[:, :900], axis=0).argsort()[700]
    field = head.lead_field[:, column] / head.lead_field[:, column].std()
    return np.random.default_rng(0).normal(size=(32, 20)) + 5 * np.outer(field, np.hanning(20))


def test_the_filter_is_the_posterior_mean_of_gaussian_sources(head):
    rng, places = np.random.default_rng(0), describe_head(head, 20)[1]
    roots, sizes = rng.normal(size=(head.n_sources, 3, 3)), rng.random(head.n_sources)
    blocks, noise = roots @ roots.mT, np.diag(1 + rng.random(20))
    ours = scans.linear_filter(places, blocks.transpose(1, 2, 0), sizes, noise)
    gain = np.float64(places.fields * places.sizes).transpose(0, 2, 1).reshape(20, -1)
    prior = scipy.linalg.block_diag(*blocks * (sizes / places.sizes**2)[:, None, None])
    assert (
        relative_error(ours, prior @ gain.T @ np.linalg.inv(gain @ prior @ gain.T + noise)) < 1e-4
    )


def test_a_scan_is_each_dipoles_least_squares_fit(monkeypatch):
    monkeypatch.setattr(scans, "RIDGE", 0)
    rng = np.random.default_rng(0)
    fields, variances = rng.normal(size=(12, 3, 5)), 1 + rng.random(12)
    modes = scans.find_modes(rng.normal(size=(12, 30)), 4)
    data = modes.patterns / np.sqrt(variances)[:, None]
    left = [np.linalg.lstsq(x.T / np.sqrt(variances)[:, None], data)[1].sum() for x in fields.T]
    explained = scans.scan(fields, modes, np.diag(variances)).explained[0]
    np.testing.assert_allclose(explained, (data**2).sum() - np.array(left), rtol=1e-4)


def test_a_recording_gets_what_training_computes(head, run, sensors):
    used = Filtering(run.network, run.variables, head)(sensors, 1)

    def as_trained(head, sensors):
        return run.network.apply(run.variables, sensors[None], run.network.prepare(head), False)

    trained = jax.jit(as_trained)(head, np.float32(sensors))
    assert used.intensity.sum() > 0.8
    assert relative_error(used.intensity, trained.intensity[0]) < 0.01
    assert relative_error(used.sources, trained.sources[0]) < 0.01


def test_a_scan_reads_the_time_course_of_the_dipole_that_it_fits():
    rng, times = np.random.default_rng(0), (np.arange(200) + 0.5) / 200
    fields = stats.ortho_group.rvs(12, random_state=0)[:, None, :3]
    courses = np.array([1 + 0 * times, 0.6 + np.cos(np.pi * times), np.cos(8 * np.pi * times)])
    modes = scans.find_modes(100 * fields[:, 0] @ courses + rng.normal(0, 1e-3, (12, 200)), 4)
    constant, rough = scans.scan(fields, modes, np.eye(12)).course
    np.testing.assert_allclose(constant, [1, 0.36 / 0.86, 0], atol=1e-3)
    # A cosine's differences have a mean square in proportion to its frequency's square.
    odds = rough / (1 - rough)
    np.testing.assert_allclose(odds / odds[2], [0, 0.5 / 0.86 / 64, 1], atol=1e-3)


def test_the_modes_are_the_same_at_a_higher_rate_and_where_two_eigenvalues_cross():
    def regime(n_times, tilt):
        times = (np.arange(n_times) + 0.5) / n_times
        courses = np.cos(np.pi * np.arange(4)[:, None] * times) * [[0.5**0.5], [1], [1], [1]]
        sizes = np.array([10 + tilt, 10 - tilt, 6, 3])
        return scans.find_modes(np.eye(12, 4) * sizes @ courses, 4).regime

    np.testing.assert_allclose(regime(40, 1e-4), regime(40, -1e-4), atol=2e-3)
    np.testing.assert_allclose(regime(40, 1), regime(160, 1), atol=0.02)


def test_neither_sign_nor_direction_of_time_counts_and_a_tiny_change_stays_tiny(head, run, sensors):
    network, rng = Filtering(run.network, run.variables, head), np.random.default_rng(1)
    first, turned = network(sensors, 1), network(-sensors[:, ::-1], 1)
    assert relative_error(turned.intensity, first.intensity) < 1e-3
    assert relative_error(turned.sources, -first.sources[:, ::-1]) < 1e-3
    nudged = network(sensors * (1 + 1e-4 * rng.normal(size=sensors.shape)), 1)
    assert relative_error(nudged.intensity, first.intensity) < 5e-3


@pytest.mark.parametrize(("n_times", "level"), [(125, 1), (1000, 1), (5000, 1), (48, 0.3)])
def test_white_noise_holds_no_source_however_long_or_quiet_it_is(head, run, n_times, level):
    network = Filtering(run.network, run.variables, head)
    noises = np.random.default_rng(2).normal(0, level, (20, 32, n_times))
    assert max(network(noise, 1).intensity.sum() for noise in noises) < 0.2


def test_the_loss_is_least_where_the_mass_is_the_number_of_sources(small_head):
    sample = esi_jax.draw(esi_jax.make_simulator("erp", count=1), small_head, 4)
    where = np.eye(small_head.n_sources)[np.asarray(sample.centres[:, 0])]

    def loss(intensity):
        output = type("Output", (), {"sources": sample.sources, "intensity": intensity})
        return float(PointProcess().terms(output, sample, small_head)["intensity"].mean())

    # A Poisson count of 1 has the negative log-likelihood m − log m.
    assert loss(2 * where) - loss(where) == pytest.approx(1 - np.log(2), abs=1e-3)
    assert loss(where / 2) - loss(where) == pytest.approx(np.log(2) - 0.5, abs=1e-3)
    assert loss(np.roll(where, 50, 1)) > loss(where) + 3
