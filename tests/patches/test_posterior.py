"""LeadNet and the patch posterior."""

import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest

import esi_jax
from esi_jax.head.forward import from_forward
from esi_jax.methods import apply, open_method
from esi_jax.patches import atoms as physics
from esi_jax.patches.posterior import credible_regions
from tests.helpers import draw, on_device, relative_error, template

METHODS = ["leadnet", "patch_posterior"]


def test_evidence_equals_the_dense_gaussian_likelihood(small_head):
    rng = np.random.default_rng(0)
    atoms = jax.jit(physics.build_atoms)(small_head)
    count = small_head.n_channels
    noise, others, data = (
        jnp.asarray(x, jnp.float32)
        for x in (
            rng.uniform(1, 3, count),
            rng.normal(size=(count, 3)),
            rng.normal(size=(count, 4)),
        )
    )

    @jax.jit
    def factors():
        away = physics.explained_away(others, noise)
        evidence = physics.scan(
            atoms, physics.grams(atoms, noise), away, physics.weigh(away, noise, data)
        )
        return physics.log_bayes_factor(evidence, jnp.array(50.0), jnp.array(4.0))

    def log_likelihood(covariance):
        return (
            -(
                4 * np.linalg.slogdet(covariance)[1]
                + (data * np.linalg.solve(covariance, data)).sum()
            )
            / 2
        )

    without = np.diag(noise) + np.asarray(others @ others.T, float)
    for index in (3, 777, 1500):
        patch = np.zeros(100)
        np.add.at(
            patch,
            np.asarray(small_head.nearest[index % 100]),
            np.asarray(physics.profiles(small_head, jnp.array([index]))[0]),
        )
        field = atoms.basis @ small_head.lead_field @ patch
        expected = log_likelihood(
            without + 50 * np.outer(field, field) / (field @ field)
        ) - log_likelihood(without)
        assert float(factors()[index]) == pytest.approx(float(expected), abs=0.01)


def test_credible_region_is_the_smallest_that_holds_the_mass():
    np.testing.assert_array_equal(
        credible_regions(jnp.array([0.05, 0.6, 0.04, 0.31])), [0, 1, 0, 1]
    )


@pytest.mark.parametrize("method", METHODS)
def test_two_patches_on_an_unseen_mesh_and_none_in_noise(method):
    head = on_device(template(n_sources=400, mesh_seed=77).pick(range(1, 64)))
    samples = draw("erp", head, 16, space__count=2, space__area=9, noise__snr_db=8)
    solver = open_method(method).build(head)
    sensors = samples.sensors / samples.noise_level[:, None, None]
    posterior = jax.device_get(apply(solver, sensors))
    np.testing.assert_array_equal(apply(solver, sensors).sources, posterior.sources)
    estimates = posterior.sources * samples.noise_level[:, None, None]
    assert (
        np.median([relative_error(*pair) for pair in zip(estimates, samples.sources, strict=True)])
        < 0.3
    )
    assert np.median((posterior.presence > 0.5).sum(1)) == 2
    holds = np.take_along_axis(
        np.asarray(credible_regions(posterior.centres)), samples.centres[:, None], 2
    )
    assert holds.any(2)[posterior.presence > 0.5].mean() > 0.8
    active = samples.sources.any(2)
    assert posterior.active[active].mean() > 0.75
    assert posterior.active[~active].mean() < 0.01

    noise = np.random.default_rng(0).normal(size=sensors.shape).astype("f")
    assert (np.prod(1 - apply(solver, noise).presence, axis=1) > 0.5).all()


@pytest.mark.parametrize("method", METHODS)
def test_one_sample_of_eeg_and_meg_with_free_orientations(
    evoked, forwards, fixed_forward, noise_cov, true_source, method
):
    result = esi_jax.analyze(evoked, forwards["mixed"], noise_cov, method, window=[0.1, 0.1])
    (peak,) = result.peaks
    assert result.stc.data.shape == (forwards["mixed"]["nsource"], 1)
    assert true_source in peak["region_90"]
    assert peak["probability"] > 0.9
    assert result.peaks[0]["amplitude"] == pytest.approx(20e-9, rel=0.3)
    assert result.stc.data.sum() == pytest.approx(result.peaks[0]["amplitude"], rel=0.05)


def test_the_default_method_reports_its_confidence(evoked, fixed_forward, noise_cov, true_source):
    result = esi_jax.analyze(evoked, fixed_forward, noise_cov, head_error="none")
    assert [(peak["source"], peak["region_90"]) for peak in result.peaks] == [
        (true_source, [true_source])
    ]
    assert result.peaks[0]["amplitude"] == pytest.approx(20e-9, rel=0.1)
    assert result.probability[true_source] > 0.95
    assert not result.warnings

    signal = np.outer(
        from_forward(fixed_forward).gain[:, true_source, 0], result.stc.data[true_source]
    )
    referenced = evoked.copy().apply_baseline().set_eeg_reference(projection=True)
    whitener, _ = mne.cov.compute_whitener(noise_cov, referenced.info)
    share = ((whitener @ signal) ** 2).sum() / ((whitener @ referenced.data) ** 2).sum()
    assert result.explained == pytest.approx(share, abs=0.03)

    evoked.data -= signal
    with pytest.warns(UserWarning, match="No source found"):
        esi_jax.localize(evoked, fixed_forward, noise_cov)
    evoked.data += (
        5 * np.random.default_rng(0).permutation(whitener @ signal) / np.diag(whitener)[:, None]
    )
    with pytest.warns(UserWarning, match="oor fit"):
        esi_jax.localize(evoked, fixed_forward, noise_cov)


def test_a_short_window_of_a_plain_source_is_not_called_empty(
    evoked, fixed_forward, noise_cov, true_source
):
    short = esi_jax.analyze(evoked, fixed_forward, noise_cov, window=[0.08, 0.11])
    assert short.peaks[0]["source"] == true_source
