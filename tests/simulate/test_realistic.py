"""What `realistic` adds to a sample, and how it compares with real averages."""

import jax
import mne
import numpy as np
import pytest

import esi_jax
from esi_jax import InputError
from esi_jax.simulate import Eyes, Kind, Mirrored, Widespread
from tests.helpers import relative_error


@pytest.fixture(scope="module")
def head():
    return esi_jax.make_head(montage="biosemi32", n_sources=100)


def drawn(head, count=30, **options):
    simulator = esi_jax.make_simulator("erp", **{"snr_db": 100} | options)
    return jax.device_get(esi_jax.draw(simulator, head, count))


def energy(values):
    return (values**2).sum((1, 2))


def test_an_artefact_reaches_the_sensors_alone_at_the_size_asked_for(head):
    plain, sample = drawn(head), drawn(head, additions={"eyes": Eyes(0.5, -6)})
    np.testing.assert_allclose(sample.sources, plain.sources, atol=1e-4)
    has_eyes = sample.kinds[:, 1] == Kind.NOT_BRAIN
    assert 8 < has_eyes.sum() < 22
    shares = energy(sample.sensors - sample.clean) / energy(sample.clean)
    np.testing.assert_allclose(shares, has_eyes * 10**-0.6, atol=1e-3)
    assert not sample.active[:, 1].any()


def test_cortical_additions_are_in_the_target_and_say_their_kind(head):
    sample = drawn(head, additions={"twin": Mirrored(1, 0, delay=0), "wide": Widespread(1, 0)})
    assert relative_error(head.project(sample.sources), sample.clean) < 1e-4
    assert (sample.kinds == [Kind.COMPACT, Kind.COMPACT, Kind.WIDESPREAD]).all()
    gaps = sample.centres_mm[:, 0] * [-1, 1, 1] - sample.centres_mm[:, 1]
    assert np.linalg.norm(gaps, axis=1).mean() < 18  # these parcels are 30 mm apart


def test_realistic_holds_every_kind_and_a_part_can_be_left_out(head):
    whole = esi_jax.draw("realistic", head, 60)
    assert set(np.unique(whole.kinds)) == set(Kind)
    simulator = esi_jax.make_simulator("realistic", additions={"heart": None})
    fewer = esi_jax.draw(simulator, head, 60)
    assert 45 <= np.isclose(fewer.sensors, whole.sensors, atol=1e-3).all((1, 2)).sum() < 60
    with pytest.raises(InputError, match="did you mean 'heart'"):
        esi_jax.make_simulator("realistic", additions={"haert": None})


def test_recorded_noise_keeps_its_pattern_and_rhythm_and_avoids_marks(head, tmp_path):
    rng, names = np.random.default_rng(0), list(head.origin.whitened.model.channel_names)
    pattern, times = rng.normal(size=32), np.arange(10_000) / 500
    data = np.outer(pattern, np.sin(2 * np.pi * 25 * times)) + 0.01 * rng.normal(size=(32, 10_000))
    data[:, 2000:3000] = 50 * rng.normal(size=(32, 1000))
    raw = mne.io.RawArray(1e-5 * data[::-1], mne.create_info(names[::-1], 500, "eeg"))
    raw.set_annotations(mne.Annotations(4, 2, "BAD_jump")).save(tmp_path / "rest_raw.fif")
    sample = drawn(head, snr_db=0, recorded_noise=tmp_path / "rest_raw.fif")
    noise = sample.sensors - sample.clean
    np.testing.assert_allclose(energy(noise), energy(sample.clean), rtol=1e-3)
    main = np.linalg.svd(np.hstack(noise), full_matrices=False)[0][:, 0]
    assert abs(np.corrcoef(main, pattern)[0, 1]) > 0.99
    assert (np.abs(np.fft.rfft(main @ noise)) ** 2).mean(0).argmax() * 5 == 25  # Hz
    with pytest.raises(InputError, match="not an average"):
        drawn(head, recorded_noise=esi_jax.example_evoked())


def test_fit_to_gives_the_snr_inside_the_window():
    evoked = esi_jax.example_evoked()
    head = esi_jax.make_head(recording=evoked, window=[0.09, 0.11], n_sources=100)
    simulator = esi_jax.make_simulator("erp", snr_db=50, fit_to=head)
    data = head.origin.prepared.head.whitener @ evoked.copy().apply_baseline().data
    measured = (data[:, np.abs(evoked.times - 0.1) < 0.0101] ** 2).mean() - 1
    sample = esi_jax.draw(simulator, head, 20)
    power = np.asarray(sample.clean**2).mean(1) / np.asarray(sample.noise_level)[:, None] ** 2
    loudest = np.lib.stride_tricks.sliding_window_view(power, 4, 1).mean(2).max(1)
    np.testing.assert_allclose(loudest, measured, rtol=0.2)


def test_realistic_is_nearer_to_real_averages_than_the_papers_simulator(real_data):
    from experiments import realism

    table = realism.compared(real_data, true_heads=2, samples=100)
    real, ours, papers = (table[name] for name in ("real", "realistic", "tbf"))
    for name in ("one dipole", "six dipoles"):
        assert np.median(ours[name]) == pytest.approx(np.median(real[name]), abs=0.08)
    for name in ("spectrum", "eigenvalues"):
        gaps = [
            np.abs(np.median(x[name], 0) - np.median(real[name], 0)).mean() for x in (ours, papers)
        ]
        assert gaps[0] < min(5, gaps[1] / 2)  # dB
