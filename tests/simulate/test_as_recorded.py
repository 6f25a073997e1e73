"""The parts of `as_recorded`, which give samples the faults of a real window."""

import jax
import numpy as np
import pytest
from scipy import fft, linalg

import esi_jax
from esi_jax.simulate import Baseline, LeadFieldError, Noise, Simulator, SmoothCourses
from tests.helpers import relative_error


def test_noise_is_louder_than_a_short_baseline_says_and_as_loud_as_a_long_one(small_head):
    def ratio(**settings):
        baseline = Baseline(missing=0, generators=0, unfiltered=0, **settings)
        simulator = Simulator(baseline=baseline)
        sample = esi_jax.draw(simulator, small_head, 100)
        return np.median((sample.sensors - sample.clean).std((1, 2)) / sample.noise_level)

    assert ratio(cycles=15, baseline_cycles=50, shrinkage=1) == pytest.approx(1, abs=0.1)
    assert ratio(cycles=3, baseline_cycles=3, shrinkage=0.2) > 1.5


def test_unfiltered_noise_of_a_known_covariance_reaches_the_marchenko_pastur_edge(small_head):
    def largest(**settings):
        baseline = Baseline(missing=0, known=1, cycles=3, **settings)
        sample = esi_jax.draw(Simulator(baseline=baseline), small_head, 50)
        noise = (sample.sensors - sample.clean) / sample.noise_level[:, None, None]
        channels, times = noise.shape[1:]
        edge = (np.sqrt(channels) + np.sqrt(times)) ** 2
        return np.median(np.linalg.norm(noise, 2, axis=(1, 2)) ** 2) / edge

    assert largest(unfiltered=1) == pytest.approx(1, abs=0.2)
    assert largest(unfiltered=0) > 2


def test_white_noise_is_independent_in_time_even_where_it_is_the_brains(small_head):
    def correlation(**settings):
        simulator = Simulator(
            noise=Noise(background=0.9), baseline=Baseline(3, missing=1, **settings)
        )
        sample = esi_jax.draw(simulator, small_head, 30)
        noise = (sample.sensors - sample.clean) / sample.noise_level[:, None, None]
        return (noise[..., 1:] * noise[..., :-1]).mean() / (noise**2).mean()

    assert correlation(known=0, white=1) == pytest.approx(0, abs=0.05)
    assert correlation(known=0, unfiltered=1) > 0.7


def test_a_source_beneath_an_overstated_level_is_background(small_head):
    def drawn(overstated):
        baseline = Baseline(missing=0, known=1, white=1, overstated=overstated)
        simulator = Simulator(noise=Noise(10), baseline=baseline, faintest_db=-10)
        return jax.device_get(esi_jax.draw(simulator, small_head, 100))

    right, wrong = drawn(0), drawn(1)
    np.testing.assert_allclose(wrong.sensors, right.sensors, atol=1e-4)
    factors = wrong.noise_level / right.noise_level
    assert np.median(factors) == pytest.approx(30**0.5, rel=0.4)
    # From 10 dB, an amplitude that is ten times too high leaves −10 dB.
    assert right.active.all()
    assert wrong.active[factors < 8].all()
    assert not wrong.active[factors > 12].any()


def test_oscillating_courses_each_have_a_frequency_of_their_own():
    def orders(oscillating):
        waveform = SmoothCourses((0.4, 12), oscillating)
        keys, times = jax.random.split(jax.random.key(0), 200), jax.numpy.arange(64.0)
        courses = jax.vmap(lambda key: waveform(key, 2, times))(keys)
        np.testing.assert_allclose((courses**2).mean(2), 1, rtol=1e-3)
        return np.abs(fft.dct(np.asarray(courses), norm="ortho")).argmax(2)

    slow, fast = orders(0), orders(1)
    assert np.median(slow) <= 1
    assert np.median(fast) == pytest.approx(9, abs=2)
    assert abs(np.corrcoef(fast.T)[0, 1]) < 0.25


def test_a_ripple_has_its_size_and_the_root_of_the_cortexs_covariance(small_head):
    head = small_head.bare()
    lead_field = np.float64(head.lead_field)
    fields = jax.numpy.tile(head.lead_field[:, 0], (20_000, 1))
    errors = LeadFieldError(ripple=0.2)(jax.random.key(0), fields, fields[:, None], head) - fields
    sizes = np.linalg.norm(errors, axis=1) / np.linalg.norm(fields[0])
    np.testing.assert_allclose(sizes, 0.2, rtol=1e-3)
    found, wanted = errors.T @ errors, linalg.sqrtm(lead_field @ lead_field.T).real
    assert relative_error(found / np.trace(found), wanted / np.trace(wanted)) < 0.15
