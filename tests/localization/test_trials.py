"""Single trials and band power, against MNE and closed forms."""

import tracemalloc

import mne
import numpy as np
import pytest

import esi_jax
from tests.helpers import relative_error

TIMES = np.arange(-50, 75) / 250
SIZES = np.linspace(0.5, 1.5, 12)


def noise(noise_cov, *shape):
    white = np.random.default_rng(0).normal(size=(*shape[:-1], len(noise_cov.data), shape[-1]))
    return np.linalg.cholesky(noise_cov.data) @ white


@pytest.fixture
def epochs(info, fixed_forward, noise_cov, true_source):
    course = 40e-9 * np.exp(-(((TIMES - 0.1) / 0.03) ** 2))
    signal = np.outer(fixed_forward["sol"]["data"][:, true_source], course)
    data = SIZES[:, None, None] * signal + noise(noise_cov, len(SIZES), len(TIMES))
    events = np.column_stack([200 * np.arange(12), np.zeros(12, int), np.arange(12) % 2 + 1])
    made = mne.EpochsArray(data, info, events, TIMES[0], {"a": 1, "b": 2}, baseline=(None, 0))
    return made.set_eeg_reference(projection=True)


@pytest.mark.parametrize("method", ["dSPM", "MNE"])
def test_trials_are_those_of_mne(epochs, forwards, noise_cov, method):
    forward = forwards["surface"]
    inverse = mne.minimum_norm.make_inverse_operator(
        epochs.info, forward, noise_cov, loose=1, depth=None
    )
    theirs = mne.minimum_norm.apply_inverse_epochs(epochs["b"], inverse, 1 / 9, method)
    localizer = esi_jax.make_localizer(
        epochs, forward, noise_cov, method.lower(), orientation="free"
    )
    ours = localizer.localize_epochs(epochs, condition="b")
    assert iter(ours) is ours
    for own, other in zip(ours, theirs, strict=True):
        assert relative_error(own.data, other.data) < 1e-3
        np.testing.assert_allclose(own.times, other.times, atol=1e-9)


@pytest.mark.parametrize("filtered", [False, True])
def test_a_nonlinear_method_follows_each_trials_size(
    epochs, fixed_forward, noise_cov, true_source, filtered
):
    localizer = esi_jax.make_localizer(
        epochs, fixed_forward, noise_cov, "dipole_scan", window=[0.06, 0.14]
    )
    stcs = localizer.localize_epochs(epochs, filter_of_average=filtered)
    peaks = np.array([stc.data[true_source, 10] for stc in stcs])
    np.testing.assert_allclose(peaks, 40e-9 * SIZES, atol=8e-9)


def test_memory_does_not_grow_with_the_trials():
    evoked = esi_jax.example_evoked()
    localizer = esi_jax.make_localizer(evoked, method="dspm")

    def most_bytes(count):
        epochs = mne.EpochsArray(np.tile(evoked.data, (count, 1, 1)), evoked.info, tmin=evoked.tmin)
        tracemalloc.start()
        assert sum(1 for _ in localizer.localize_epochs(epochs)) == count
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    most_bytes(2)
    assert most_bytes(400) < 1.3 * most_bytes(50)


@pytest.fixture
def raw(info, fixed_forward, noise_cov, true_source):
    """A rhythm of 10 Hz and 30 nA·m, for 20 s."""
    wave = 30e-9 * np.sin(2 * np.pi * 10 * np.arange(5000) / 250)
    field = fixed_forward["sol"]["data"][:, true_source]
    return mne.io.RawArray(np.outer(field, wave) + noise(noise_cov, 5000), info)


def test_band_power_is_that_of_the_filtered_estimate(raw, fixed_forward, noise_cov):
    localizer = esi_jax.make_localizer(raw, fixed_forward, noise_cov, "mne")
    power = localizer.band_power(raw, {"alpha": (8, 12), "beta": (15, 40)})
    spectrum = np.abs(np.fft.rfft(localizer.localize(raw).data.astype(float)) / 5000) ** 2
    for name, (low, high) in {"alpha": (160, 240), "beta": (300, 800)}.items():
        assert relative_error(power[name].data[:, 0], 2 * spectrum[:, low:high].sum(1)) < 0.05


def test_a_rhythms_power_is_half_its_amplitude_squared(raw, fixed_forward, noise_cov, true_source):
    localizer = esi_jax.make_localizer(raw, fixed_forward, noise_cov, "dipole_scan")
    spoilt = raw.copy().set_annotations(mne.Annotations(5, 2, "BAD_jump"))
    spoilt[:, 1300:1700] = 100 * raw.get_data(start=1300, stop=1700)
    for data in (raw, spoilt, mne.make_fixed_length_epochs(raw, 2.0)):
        power = localizer.band_power(data, {"alpha": (8, 12)})["alpha"].data[:, 0]
        assert power.argmax() == true_source
        assert power.max() == pytest.approx(30e-9**2 / 2, rel=0.05, abs=0)


def test_what_has_no_trials_or_no_cycles_is_refused(epochs, fixed_forward, noise_cov):
    localizer = esi_jax.make_localizer(epochs, fixed_forward, noise_cov, "mne")
    for call, cause in [
        (lambda: localizer.localize_epochs(epochs.average()), "no single trials"),
        (lambda: localizer.localize_epochs(epochs, condition="c"), "no condition 'c'"),
        (lambda: localizer.band_power(epochs, {"delta": (1, 4)}), "no whole cycle"),
        (lambda: localizer.band_power(epochs, {"fast": (80, 200)}), "half of the rate"),
        (lambda: localizer.band_power(epochs, (8, 12)), "must be a dict"),
    ]:
        with pytest.raises(esi_jax.InputError, match=cause):
            call()


def test_the_default_method_takes_the_noise_from_the_single_trials():
    evoked, rng = esi_jax.example_evoked(), np.random.default_rng(0)
    # The average's own baseline is silent, so only the trials show that the rest of it is noise.
    trials = 1e-5 * rng.normal(size=(40, *evoked.data.shape))
    trials[..., evoked.times < 0] -= trials.mean(0)[:, evoked.times < 0] * 0.99
    epochs = mne.EpochsArray(trials, evoked.info, tmin=evoked.tmin)
    with pytest.warns(esi_jax.EsiWarning, match="No source found"):
        result = esi_jax.analyze(epochs, window=[0.08, 0.12])
    assert any("single trials" in note for note in result.notes)
    whitener = esi_jax.make_localizer(epochs)._inverse.noise.whitener
    assert (whitener @ trials.mean(0)[:, evoked.times > 0]).std() == pytest.approx(1, abs=0.1)
