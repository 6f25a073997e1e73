import jax
import jax.numpy as jnp
import mne
import numpy as np
import pytest

import esi_jax
from esi_jax.methods import apply, open_method
from esi_jax.solvers import SOLVERS
from esi_jax.solvers.sttonnica import factorise
from tests.helpers import draw, relative_error


def solve(name, head, sensors, **options):
    return np.asarray(
        apply(open_method(name, options).build(head), jnp.asarray(sensors, jnp.float32))
    )


@pytest.fixture
def referenced(evoked):
    return evoked.apply_baseline().set_eeg_reference(projection=True)


@pytest.mark.parametrize("kind", ["fixed", "volume"])
@pytest.mark.parametrize("method", ["MNE", "dSPM", "sLORETA", "eLORETA"])
def test_minimum_norm_matches_mne(referenced, forwards, fixed_forward, noise_cov, method, kind):
    referenced.nave = 4
    forward, fixed = (fixed_forward, True) if kind == "fixed" else (forwards[kind], False)
    inverse = mne.minimum_norm.make_inverse_operator(
        referenced.info, forward, noise_cov, loose=float(not fixed), fixed=fixed, depth=None
    )
    expected = mne.minimum_norm.apply_inverse(referenced, inverse, 1 / 9, method)
    ours = esi_jax.localize(referenced, forward, noise_cov, method.lower())
    assert type(ours) is type(expected)
    np.testing.assert_allclose(ours.times, expected.times, atol=1e-9)
    np.testing.assert_array_equal(np.concatenate(ours.vertices), np.concatenate(expected.vertices))
    assert relative_error(ours.data, expected.data) < 1e-3


@pytest.mark.parametrize("method", ["MNE", "dSPM", "sLORETA", "eLORETA"])
def test_loose_orientations_match_mne(referenced, forwards, noise_cov, method):
    forward = forwards["surface"]
    inverse = mne.minimum_norm.make_inverse_operator(
        referenced.info, forward, noise_cov, loose=0.2, depth=None
    )
    expected = mne.minimum_norm.apply_inverse(referenced, inverse, 1 / 9, method)
    ours = esi_jax.localize(referenced, forward, noise_cov, method.lower(), orientation="loose")
    assert relative_error(ours.data, expected.data) < 1e-3


def test_lcmv_matches_mne_by_default_on_enough_samples(evoked, fixed_forward, noise_cov):
    evoked.apply_baseline().pick("grad")  # 68 channels, 160 samples
    data_cov = mne.Covariance(
        evoked.data @ evoked.data.T / len(evoked.times), evoked.ch_names, [], [], 160
    )
    filters = mne.beamformer.make_lcmv(
        evoked.info,
        fixed_forward,
        data_cov,
        0.05,
        noise_cov,
        weight_norm="unit-noise-gain",
        rank="full",
    )
    expected = mne.beamformer.apply_lcmv(evoked, filters)
    ours = esi_jax.localize(evoked, fixed_forward, noise_cov, "lcmv")
    assert relative_error(ours.data, expected.data) < 1e-3


def test_lcmv_finds_a_dipole_in_fewer_samples_than_channels(head):
    samples = draw("erp", head, 20, space__area=0)
    sensors = samples.sensors / samples.noise_level[:, None, None]

    def share_found(**options):
        peaks = (solve("lcmv", head, sensors, **options) ** 2).sum(2).argmax(1)
        return np.mean(peaks == samples.centres[:, 0])

    assert share_found(reg=0.05) < 0.5 < 0.8 <= share_found()


def test_loreta_ranks_a_clear_dipole_above_its_neighbours(head):
    sources = np.arange(0, head.n_sources, 8)
    maps = np.abs(solve("loreta", head, 100 * np.asarray(head.lead_field).T[sources, :, None]))[
        ..., 0
    ]
    gaps = np.linalg.norm(head.positions[sources, None] - head.positions, axis=-1)
    beaten = maps < maps[np.arange(len(sources)), sources, None]
    assert beaten[(gaps > 0) & (gaps < 20)].mean() > 0.8


def test_champagne_finds_the_support_of_gamma_map(referenced, fixed_forward, noise_cov):
    gain = fixed_forward["sol"]["data"]
    for source, cycles in ((20, 7), (250, 11)):
        referenced.data += 60e-9 * np.outer(
            gain[:, source], np.sin(2 * np.pi * cycles * referenced.times)
        )
    expected = mne.inverse_sparse.gamma_map(
        referenced,
        fixed_forward,
        noise_cov,
        1.0,
        loose=0,
        depth=None,
        xyz_same_gamma=False,
        update_mode=2,
        maxit=1000,
    )
    ours = esi_jax.localize(
        referenced, fixed_forward, noise_cov, "champagne", options={"iterations": 1000}
    )

    def support(stc):
        sizes = np.linalg.norm(stc.data, axis=1)
        names = [
            (side, vertex) for side, vertices in enumerate(stc.vertices) for vertex in vertices
        ]
        return {name for name, size in zip(names, sizes, strict=True) if size > 0.03 * sizes.max()}

    assert support(ours) == support(expected)
    assert len(support(ours)) >= 3


@pytest.mark.parametrize("method", ["sloreta", "eloreta", "dipole_scan"])
def test_a_noiseless_dipole_is_placed_exactly(small_head, method):
    estimates = solve(method, small_head, 100 * np.asarray(small_head.lead_field).T[..., None])
    np.testing.assert_array_equal(np.abs(estimates[..., 0]).argmax(1), np.arange(100))


@pytest.fixture(scope="module")
def sample(small_head):
    samples = draw("erp", small_head, 1, space__count=2, space__area=15, noise__snr_db=10)
    return samples.sensors[0] / samples.noise_level[0]


@pytest.mark.parametrize("method", ["wmne", "loreta"])
def test_weighted_solvers_equal_their_closed_form(small_head, sample, method):
    lead_field = np.asarray(small_head.lead_field, float)
    norms = np.linalg.norm(lead_field, axis=0)
    adjacent = np.zeros((100, 100))
    adjacent[np.arange(100)[:, None], small_head.neighbours] = 1
    gaps = np.linalg.norm(small_head.positions[:, None] - small_head.positions, axis=-1)
    ridge = (gaps[(adjacent > 0) & (gaps > 0)].mean() / 4) ** 2
    roughness = (np.diag(adjacent.sum(1)) - adjacent + ridge * np.eye(100)) * np.sqrt(norms)
    prior = np.diag(norms**-1.6) if method == "wmne" else np.linalg.inv(roughness.T @ roughness)
    prior *= len(sample) / np.trace(lead_field @ prior @ lead_field.T)
    expected = np.linalg.solve(
        lead_field.T @ lead_field + np.linalg.inv(prior) / 4, lead_field.T @ sample
    )
    assert relative_error(solve(method, small_head, sample[None], snr=2)[0], expected) < 1e-3


@pytest.mark.parametrize("method", ["champagne", "sbl", "focuss"])
def test_iterations_lower_the_objective(small_head, sample, method):
    lead_field = np.asarray(small_head.lead_field, float)

    def objective(iterations):
        sources = solve(method, small_head, sample[None], iterations=iterations)[0].astype(float)
        residual = sample - lead_field @ sources
        if method == "focuss":
            sizes = np.linalg.norm(lead_field, axis=0) * np.sqrt((sources**2).mean(1))
            return (residual**2).sum(0).mean() + 2 / 0.8 * (sizes**0.8).sum()
        # The posterior mean is γ Lᵀ times the residual, which gives γ away.
        gamma = np.linalg.norm(sources, axis=1) / np.linalg.norm(lead_field.T @ residual, axis=1)
        covariance = np.eye(len(sample)) + (lead_field * gamma) @ lead_field.T
        return (
            np.linalg.slogdet(covariance)[1]
            + (sample * np.linalg.solve(covariance, sample)).sum(0).mean()
        )

    assert (np.diff([objective(count) for count in (1, 4, 30)]) < -0.01).all()


@pytest.mark.parametrize(("name", "orientations"), [("champagne", 1), ("sbl", 2), ("focuss", 1)])
def test_a_shared_batch_equals_one_recording_at_a_time(small_head, name, orientations):
    head = small_head.replace(positions=small_head.positions[::orientations])
    rng = np.random.default_rng(0)
    fields = np.asarray(head.lead_field)[:, 7:87:10].T
    signal = fields[..., None] * rng.normal(size=30) / fields.std(1)[:, None, None]
    noise = rng.normal(size=signal.shape)
    auto, literal = (open_method(name, {"form": f}).build(head) for f in ("auto", "literal"))
    for loudest, is_shared in ((20, True), (300, False)):
        batch = np.float32(signal * np.geomspace(1, loudest, 8)[:, None, None] + noise)
        errors = list(map(relative_error, apply(auto, batch), apply(literal, batch)))
        assert max(errors) < 1e-3
        assert (max(errors) > 0) or not is_shared


def test_sttonnica_descends_to_non_negative_orthogonal_maps(small_head, sample):
    fields = small_head.lead_field / jnp.linalg.norm(small_head.lead_field, axis=0)
    fit = jax.jit(factorise, static_argnums=(5, 6))
    maps, costs = fit(
        small_head, fields, jnp.asarray(sample), jnp.ones(2, bool), jnp.array(0.05), 0.1, 100
    )
    assert (np.diff(costs) <= 0).all()
    assert costs[-1] < 0.4 * (sample**2).sum() / 2
    assert maps.min() == 0 == maps[:, 0] @ maps[:, 1]


@pytest.mark.parametrize("method", [name for name in SOLVERS if name != "patch_posterior"])
def test_every_solver_localises_in_a_volume(evoked, forwards, noise_cov, method):
    forward = forwards["volume"]
    source = np.linalg.norm(forward["source_rr"] - (-0.04, 0.01, 0.085), axis=1).argmin()
    course = 30e-9 * np.exp(-(((evoked.times - 0.1) / 0.03) ** 2))
    noise = np.linalg.cholesky(noise_cov.data) @ np.random.default_rng(0).normal(
        size=evoked.data.shape
    )
    evoked.data = np.outer(forward["sol"]["data"][:, 3 * source + 1], course) + noise
    peak = esi_jax.analyze(evoked, forward, noise_cov, method).peaks[0]
    assert np.linalg.norm(np.subtract(*forward["source_rr"][[peak["source"], source]])) < 0.03
    assert peak["time_s"] == pytest.approx(0.1, abs=0.015)


@pytest.fixture
def two_sources(evoked, fixed_forward):
    gain = fixed_forward["sol"]["data"]
    course = 20e-9 * np.sin(40 * evoked.times) * (evoked.times > 0)
    evoked.data += np.outer(gain[:, np.linalg.norm(gain[:102, :162], axis=0).argsort()[-9]], course)
    return evoked.apply_baseline().pick("grad")


def at_all_sources(sparse, like):
    whole = np.zeros(like.data.shape)
    for part, (own, every) in enumerate(zip(sparse.vertices, like.vertices, strict=True)):
        start = [sum(map(len, x.vertices[:part])) for x in (like, sparse)]
        whole[start[0] + np.searchsorted(every, own)] = sparse.data[start[1] :][: len(own)]
    return whole


@pytest.mark.parametrize(("kind", "debias"), [("fixed", False), ("fixed", True), ("volume", True)])
def test_mxne_matches_mne(two_sources, forwards, fixed_forward, noise_cov, kind, debias):
    forward, loose = (fixed_forward, 0) if kind == "fixed" else (forwards[kind], 1)
    options = {"alpha": 20, "debias": debias}
    expected = mne.inverse_sparse.mixed_norm(
        two_sources,
        forward,
        noise_cov,
        loose=loose,
        time_pca=False,
        tol=1e-10,
        solver="bcd",
        **options,
    )
    ours = esi_jax.localize(two_sources, forward, noise_cov, "mxne", options=options)
    assert len(expected.data) > 1
    assert relative_error(ours.data, at_all_sources(expected, ours)) < 5e-3


@pytest.mark.parametrize("kind", ["fixed", "volume"])
def test_rap_music_matches_mne(two_sources, forwards, fixed_forward, noise_cov, kind):
    forward = fixed_forward if kind == "fixed" else forwards[kind]
    dipoles = mne.beamformer.rap_music(two_sources, forward, noise_cov, n_dipoles=2)
    for options in ({"n_dipoles": 2}, {}):
        ours = esi_jax.localize(two_sources, forward, noise_cov, "rap_music", options=options)
        expected = np.zeros(ours.data.shape)
        for dipole in dipoles:
            source = np.linalg.norm(forward["source_rr"] - dipole.pos[0], axis=1).argmin()
            expected[source] += np.abs(dipole.amplitude)
        assert relative_error(np.abs(ours.data), expected) < 5e-3


@pytest.mark.parametrize("pick_ori", ["max-power", "vector"])
def test_lcmv_matches_mne_on_free_sources(two_sources, forwards, noise_cov, pick_ori):
    data, names = two_sources.data, two_sources.ch_names
    data_cov = mne.Covariance(data @ data.T / data.shape[1], names, [], [], 160)
    filters = mne.beamformer.make_lcmv(
        *(two_sources.info, forwards["volume"], data_cov, 0.05, noise_cov),
        **{"pick_ori": pick_ori, "rank": "full", "reduce_rank": True},
    )
    expected = mne.beamformer.apply_lcmv(two_sources, filters).data
    expected = np.linalg.norm(expected.reshape(len(expected), -1, data.shape[1]), axis=1)
    options = {"pick_ori": pick_ori} if pick_ori == "vector" else {}
    ours = esi_jax.localize(two_sources, forwards["volume"], noise_cov, "lcmv", options=options)
    assert relative_error(ours.data, expected) < 5e-3
