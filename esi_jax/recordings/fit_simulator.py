"""Make a simulator follow a user's files: a recording's rhythm and noise, or a connectome."""

import os
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import mne
import numpy as np
from scipy.signal import resample_poly

from esi_jax.head.model import Origin
from esi_jax.head.names import missing
from esi_jax.recordings.formats.lead_fields import read_connectome
from esi_jax.recordings.noise.whitening import given_covariance, read_covariance
from esi_jax.recordings.prepare import Prepared
from esi_jax.recordings.recorded_noise import noise_clips, whitened_clips
from esi_jax.recordings.signals import MIN_BASELINE_SAMPLES
from esi_jax.simulate import BasisMix, Simulator, Unlabelled
from esi_jax.simulate.bases import sefa_basis, svd_basis
from esi_jax.simulate.spans import bounds
from esi_jax.support import streaming
from esi_jax.support.errors import require, some
from esi_jax.support.notes import Notes

LONGEST_RESPONSE_S = 2.5


def with_files_read(simulator: Simulator, origin: Origin | None) -> Simulator:
    """With the covariance, noise and connectome that it names read into arrays on this head."""
    if isinstance(simulator.noise.covariance, str | os.PathLike | mne.Covariance):
        covariance = read_covariance(simulator.noise.covariance)
        require(origin, "a covariance is matched by channel names, which needs make_head's head")
        assert covariance is not None and origin is not None
        model, whitener = origin.whitened
        absent = missing(model.channel_names, covariance.ch_names)
        require(not absent, f"simulator.noise.covariance lacks the head's channels {some(absent)}")
        matrix = whitener @ given_covariance(covariance, model, 1, Notes()) @ whitener.T
        simulator = replace(simulator, noise=replace(simulator.noise, covariance=matrix))
    if simulator.noise.recorded is not None and (origin or simulator.noise.clips is None):
        require(origin, "recorded noise is matched by channel names, which needs make_head's head")
        assert origin is not None
        clock = (simulator.sfreq, simulator.n_times)
        clips = noise_clips(simulator.noise.recorded, origin.whitened, *clock)
        simulator = replace(simulator, noise=replace(simulator.noise, clips=clips))
    for name in ("waveform", "background"):
        network: Any = getattr(simulator, name)
        if isinstance(getattr(network, "connectome", None), str | os.PathLike):
            weights = read_connectome(network.connectome, origin.regions if origin else None)
            changes: dict[str, Any] = {name: replace(network, connectome=weights)}
            simulator = replace(simulator, **changes)
    return simulator


def with_recordings_read(simulator: Unlabelled, origin: Origin | None) -> Unlabelled:
    """Return it with its recordings cut into clips on this head."""
    if origin is None and simulator.clips is not None:
        return simulator
    require(origin, "recordings are matched by channel names, which needs make_head's head")
    assert origin is not None
    clock = (simulator.sfreq, simulator.n_times)
    return simulator.with_clips(whitened_clips(simulator.recordings, origin.whitened, *clock))


def fitted(simulator: Simulator, prepared: Prepared, with_basis: bool, notes: Notes) -> Simulator:
    """With the recording's noise level and, for a mix of basis functions, its temporal basis."""
    signals = prepared.signals
    whitened = streaming.Product(prepared.head.whitener, signals.data)
    response, sfreq = signals.window & signals.usable & ~signals.baseline, signals.info["sfreq"]
    require(response.any(), "window= holds only baseline, so there is no response to train on")
    power = np.diag(streaming.scatter(whitened, response)).mean() / response.sum()
    measured = float(10 * np.log10(max(power - 1, 0.1)))
    # Networks trained in more noise carry over to less, but not the other way round.
    low = float(min(bounds(simulator.noise.snr_db)[0], measured))
    simulator = replace(simulator, noise=replace(simulator.noise, snr_db=(low, measured)))
    notes.add(f"Training SNR: {low:.1f} to {measured:.1f} dB, the recording's own.")
    if not (with_basis and isinstance(simulator.waveform, BasisMix)):
        # A sample is mostly quiet, while the window was put on the response.
        return replace(
            simulator, snr_window=max(round(response.sum() * simulator.sfreq / sfreq), 1)
        )
    count, n_times, times = int(response.sum()), simulator.n_times, signals.times[response]
    require(count >= 4, f"window= holds {count} samples, too few for a temporal basis; widen it")
    require(
        count <= LONGEST_RESPONSE_S * sfreq,
        f"{count / sfreq:.3g} s do not fit in {n_times} simulated samples; choose one response "
        "with window= or events=",
    )
    if simulator.waveform.estimator == "sefa" and signals.baseline.sum() >= MIN_BASELINE_SAMPLES:
        basis, how = sefa_basis(whitened[:, signals.baseline], whitened[:, response]), "SEFA"
    else:
        basis, how = svd_basis(whitened[:, response]), "SVD"
    basis = resample_poly(basis, n_times, count, axis=1, padtype="line")
    rate = float(sfreq * n_times / count)
    notes.add(
        f"Temporal basis: {len(basis)} functions by {how}, from {times[0]:.4g} to "
        f"{times[-1]:.4g} s, at {rate:.4g} Hz."
    )
    waveform = replace(simulator.waveform, basis=jnp.asarray(basis, jnp.float32))
    return replace(simulator, waveform=waveform, sfreq=rate, start=float(times[0]))
