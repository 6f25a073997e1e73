"""Build a simulator from its config: read the files it names, or fit it to a recording."""

import copy
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.signal import resample_poly

from esi_jax.config import Config, instantiate
from esi_jax.errors import require, some
from esi_jax.head import Head
from esi_jax.head.model import WhitenedHead
from esi_jax.head.names import missing
from esi_jax.notes import Notes
from esi_jax.recordings.lead_fields import read_connectome
from esi_jax.recordings.prepare import Prepared
from esi_jax.recordings.signals import MIN_BASELINE_SAMPLES
from esi_jax.recordings.whitening import given_covariance, read_covariance
from esi_jax.simulate import Mixture, Simulator
from esi_jax.simulate.bases import sefa_basis, svd_basis
from esi_jax.simulate.spans import bounds

LONGEST_RESPONSE_S = 2.5


def build_simulator(
    config: Config, whitened: WhitenedHead, head: Head, regions: Any = None
) -> Simulator | Mixture:
    """The simulator of a `simulator` config, ready to draw on `head`."""
    config = copy.deepcopy(config)
    for part in simulator_parts(config):
        if isinstance(part["noise"]["covariance"], str):
            covariance = read_covariance(part["noise"]["covariance"])
            assert covariance is not None
            absent = missing(whitened.model.channel_names, covariance.ch_names)
            require(
                not absent, f"simulator.noise.covariance lacks the head's channels {some(absent)}"
            )
            matrix = given_covariance(covariance, whitened.model, 1, Notes())
            part["noise"]["covariance"] = whitened.whitener @ matrix @ whitened.whitener.T
        for network in filter(None, (part["waveform"], part["background"])):
            if isinstance(network.get("connectome"), str):
                network["connectome"] = read_connectome(network["connectome"], regions)
    return instantiate(config).prepare(head)


def simulator_parts(config: Config) -> Iterator[Config]:
    """The config itself, or each part of a mixture's."""
    yield from config["parts"].values() if "parts" in config else [config]


def resampled(config: Config, n_times: int) -> Config:
    """A copy of a `simulator` config whose samples span the same time in `n_times` steps."""
    config = copy.deepcopy(config)
    for part in simulator_parts(config):
        part.update(n_times=n_times, sfreq=part["sfreq"] * n_times / part["n_times"])
    return config


def fit_to_recording(
    config: Config, prepared: Prepared, notes: Notes
) -> tuple[Config, float | None]:
    """A copy of a `simulator` config with the recording's temporal basis and noise level.

    Also returns the time at which simulated samples start, if the basis ties them to one.
    """
    config = copy.deepcopy(config)
    recording, sfreq = prepared.signals, prepared.signals.info["sfreq"]
    whitened = prepared.head.whitener @ recording.data
    response = recording.window & recording.usable & ~recording.baseline
    require(response.any(), "window= holds only baseline, so there is no response to train on")
    measured = 10 * np.log10(max((whitened[:, response] ** 2).mean() - 1, 0.1))
    start = None
    for part in simulator_parts(config):
        # Networks trained in more noise carry over to less, but not the other way round.
        low = min(bounds(part["noise"]["snr_db"])[0], measured)
        part["noise"]["snr_db"] = [float(low), float(measured)]
        notes.add(f"Training SNR: {low:.1f} to {measured:.1f} dB, the recording's own.")
        if "estimator" not in part["waveform"] or "parts" in config:
            continue
        count, n_times = int(response.sum()), part["n_times"]
        require(
            count >= 4, f"window= holds {count} samples, too few for a temporal basis; widen it"
        )
        require(
            count <= LONGEST_RESPONSE_S * sfreq,
            f"{count / sfreq:.3g} s do not fit in {n_times} simulated samples; "
            "choose one response with window= or events=",
        )
        use_sefa = part["waveform"]["estimator"] == "sefa"
        if use_sefa and recording.baseline.sum() >= MIN_BASELINE_SAMPLES:
            basis, how = sefa_basis(whitened[:, recording.baseline], whitened[:, response]), "SEFA"
        else:
            basis, how = svd_basis(whitened[:, response]), "SVD"
        basis = resample_poly(basis, n_times, count, axis=1, padtype="line")
        part["waveform"]["basis"] = jnp.asarray(basis, jnp.float32)
        part["sfreq"] = float(sfreq * n_times / count)
        start = float(recording.times[response][0])
        notes.add(
            f"Temporal basis: {len(basis)} functions by {how}, from {start:.4g} to "
            f"{recording.times[response][-1]:.4g} s, at {part['sfreq']:.4g} Hz."
        )
    return config, start
