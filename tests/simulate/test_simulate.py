import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal, sparse
from scipy.linalg import subspace_angles

from esi_jax import InputError
from esi_jax.simulate import Noise, Stream, draw_batch, jansen_rit
from esi_jax.simulate.bases import sefa_basis, svd_basis
from tests.helpers import draw, on_device, relative_error, simulator, template


def snr_db(clean, sensors):
    return 10 * np.log10((clean**2).sum((1, 2)) / ((sensors - clean) ** 2).sum((1, 2)))


def is_connected(head, members):
    rows = np.repeat(np.arange(head.n_sources), head.neighbours.shape[1])
    graph = sparse.csr_array((np.ones(len(rows)), (rows, np.ravel(head.neighbours))))
    return sparse.csgraph.connected_components(graph[members][:, members])[0] == 1


@pytest.mark.parametrize(("area", "snr"), [(3, -5), (15, 12)])
def test_patches_have_the_area_and_snr_asked_for(head, area, snr):
    samples = draw("erp", head, 100, space__area=area, noise__snr_db=snr)
    np.testing.assert_allclose(snr_db(samples.clean, samples.sensors), snr, atol=1e-3)
    assert relative_error(samples.clean, np.asarray(head.lead_field) @ samples.sources) < 1e-5
    active = samples.sources.any(2)
    areas = active @ np.asarray(head.areas)
    assert np.abs(areas - area).max() <= head.areas.max() / 2
    assert areas.mean() == pytest.approx(area, abs=0.15)
    assert all(is_connected(head, np.flatnonzero(row)) for row in active)
    assert active[np.arange(100), samples.centres[:, 0]].all()


def test_tbf_mixes_four_functions_over_uniform_areas(head):
    samples = draw("tbf", head, 300)
    courses = samples.sources[np.arange(300), samples.centres[:, 0]]
    assert np.linalg.matrix_rank(courses, rtol=1e-4) == 4
    areas = samples.sources.any(2) @ np.asarray(head.areas)
    np.testing.assert_allclose(np.quantile(areas, [0.25, 0.5, 0.75]), [5, 10, 15], atol=1.7)


def test_correlation_and_depth_are_those_asked_for(head):
    samples = draw(
        "erp",
        head,
        30,
        space__count=2,
        space__area=0,
        space__depth_mm=[30, 40],
        waveform__correlation=0.6,
    )
    for sources, centres in zip(samples.sources, samples.centres, strict=True):
        assert np.corrcoef(sources[centres])[0, 1] == pytest.approx(0.6, abs=1e-3)
    gaps = np.linalg.norm(np.asarray(head.positions)[:, None] - head.sensor_positions, axis=-1).min(
        1
    )
    assert (np.abs((gaps - gaps.min())[samples.centres] - 35) <= 5.001).all()


def test_a_sample_depends_on_its_index_and_stream_alone(small_head):
    erp = simulator("erp", small_head)
    batch = jax.jit(lambda key, indices: draw_batch(erp, key, indices, small_head).sensors)
    first = batch(Stream.TRAIN.key(0), jnp.array([3, 4]))
    np.testing.assert_array_equal(first[1], batch(Stream.TRAIN.key(0), jnp.array([4, 9]))[0])
    for other in (Stream.TEST.key(0), Stream.VALIDATION.key(0), Stream.TRAIN.key(1)):
        assert relative_error(batch(other, jnp.array([3, 4])), first) > 0.5


def test_rings_are_connected_and_fall_off_as_in_the_paper(head):
    samples = draw("sereega", head, 12, space__count=1, space__order=2, space__directed=True)
    positions = np.asarray(head.positions)
    for sources, (centre,) in zip(samples.sources, samples.centres, strict=True):
        profile = sources.max(1) / sources.max()
        members = np.flatnonzero(profile)
        assert is_connected(head, members)
        assert set(np.asarray(head.neighbours[centre])) < set(members)
        distances = np.linalg.norm(positions[members] - positions[centre], axis=1)
        np.testing.assert_allclose(
            profile[members], np.exp(-0.5 * (distances / (distances.max() / 2)) ** 2), rtol=1e-3
        )
        assert 0.124 <= sources[centre].argmax() / 500 <= 0.376


def test_deep_meg_draws_on_the_fine_grid_and_targets_the_coarse():
    head = on_device(template("deep_meg"))
    samples = draw("deep_meg", head, 40, parts__extended__space__count=1)
    assert samples.sources.shape == (40, head.n_sources, 400)
    offsets = (samples.centres_mm - np.asarray(head.positions)[samples.centres])[samples.active]
    assert np.median(np.abs(offsets).max(1)) == 5
    cells = samples.sources.any(2).sum(1)
    assert 10 < (cells <= 3).sum() < 35  # dipoles, against balls that span several cells
    assert (np.abs(snr_db(samples.clean, samples.sensors) - 15) <= 15.01).all()


def test_noise_has_the_colour_asked_for(small_head):
    lead_field, count = np.asarray(small_head.lead_field), small_head.n_channels
    given = np.diag(np.linspace(0.2, 3, count))
    cortex = lead_field @ lead_field.T
    expected = 0.6 * cortex / np.trace(cortex) + 0.4 * given / np.trace(given)
    signal_ = jnp.ones((count, 20000))
    coloured = Noise(0, 0.6, 0, given)
    assert (
        relative_error(np.cov(coloured(jax.random.key(0), small_head, signal_)) / count, expected)
        < 0.05
    )
    assert relative_error(coloured.spatial_covariance(small_head) / count, expected) < 1e-4
    frequencies, power = signal.welch(Noise(0, 0, 1, None)(jax.random.key(0), small_head, signal_))
    assert np.polyfit(np.log(frequencies[3:-1]), np.log(power.mean(0)[3:-1]), 1)[
        0
    ] == pytest.approx(-1, abs=0.05)


def test_lead_field_error_has_the_size_asked_for(small_head):
    samples = draw("erp", small_head, 5, lead_field_error__geometry=0.3)
    for clean, sources in zip(samples.clean, samples.sources, strict=True):
        assert relative_error(clean, np.asarray(small_head.lead_field) @ sources) == pytest.approx(
            0.3, abs=1e-3
        )


def test_jansen_rit_rings_at_rest_and_spikes_when_excited():
    gain = np.array([3.6] + 31 * [3.25])
    output = np.asarray(jansen_rit.integrate(0, gain, np.full((32, 32), 1 / 32), 0.003, 4000))[
        :, 500:
    ]
    frequencies, power = signal.welch(output[1:], 500, nperseg=1000)
    assert (np.abs(frequencies[power.argmax(1)] - 10) <= 2).all()
    assert np.ptp(output[1:], axis=1).max() < 4
    assert 3 <= len(signal.find_peaks(output[0], height=8, prominence=6)[0]) <= 20


@pytest.mark.parametrize(("gain", "start"), [(3.25, jansen_rit.ALPHA_STATE), (3.7, (0, 0, 0))])
def test_noiseless_jansen_rit_follows_scipy(gain, start):
    def rate(v):
        return 0.005 / (1 + np.exp(0.56 * (6 - v)))

    def slope(_, y):
        drives = [
            gain * 0.1 * rate(y[1] - y[2]),
            gain * 0.1 * (0.087 + 0.8 * 135 * rate(135 * y[0])),
            22 * 0.05 * 0.25 * 135 * rate(0.25 * 135 * y[0]),
        ]
        speeds = np.array([0.1, 0.1, 0.05])
        return [*y[3:], *(drives - 2 * speeds * y[3:] - speeds**2 * y[:3])]

    exact = integrate.solve_ivp(
        slope, (0, 600), [*start, 0, 0, 0], t_eval=np.arange(2, 601, 2), rtol=1e-9, atol=1e-11
    ).y
    ours = jansen_rit.integrate(0, np.array([gain]), np.zeros((1, 1)), 0, 300)
    assert np.abs(ours[0] - (exact[1] - exact[2])).max() < 0.02 * np.ptp(exact[1] - exact[2])


def test_a_bank_does_not_depend_on_rounding():
    gain, weights = np.tile([3.6, 3.25, 3.25, 3.25], 4), np.full((16, 16), 1 / 16)
    one, other = (jansen_rit.integrate(0, gain, weights * x, 0.003, 4500) for x in (1, 1 + 1e-15))
    assert 0 < np.abs(one - other).max() < 1e-6


def test_neural_mass_background_reaches_the_sensors_only(small_head):
    samples = draw("neural_mass", small_head, 6, noise__snr_db=100, space__order=1, space__count=1)
    np.testing.assert_allclose(snr_db(samples.clean, samples.sensors), 15, atol=0.01)
    assert samples.sources.any(2).sum(1).max() < 15
    frequencies, power = signal.welch(samples.sensors - samples.clean, 500)
    assert 8 <= frequencies[power.mean((0, 1)).argmax()] <= 12


def test_sefa_sees_through_interference_that_fools_the_svd():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, 200)
    courses = np.sin(2 * np.pi * np.array([[3], [5]]) * times) * np.hanning(200)
    data = 3 * rng.normal(size=(30, 3)) @ rng.normal(size=(3, 600)) + 0.3 * rng.normal(
        size=(30, 600)
    )
    data[:, 400:] += 2 * rng.normal(size=(30, 2)) @ courses
    basis = sefa_basis(data[:, :400], data[:, 400:])
    assert len(basis) == 2
    assert np.degrees(subspace_angles(basis.T, courses.T)).max() < 12
    assert np.degrees(subspace_angles(svd_basis(data[:, 400:]).T, courses.T)).max() > 60


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"space__area": 500}, "grows them to"),
        ({"space__areas": [4, 10]}, "count is 1"),
        ({"space__depth_mm": [300, 310]}, "mm deep"),
        ({"noise__snr_db": [10, 0]}, "lower end first"),
        ({"n_times": 5}, "a sample ends at"),
    ],
)
def test_impossible_simulations_are_refused(small_head, changes, message):
    with pytest.raises(InputError, match=message):
        simulator("erp", small_head, **changes)


def test_the_pure_packages_load_no_host_library():
    script = (
        "import sys, esi_jax.simulate, esi_jax.models, esi_jax.solvers, esi_jax.metrics;"
        "print({'mne', 'hydra', 'wandb', 'orbax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
