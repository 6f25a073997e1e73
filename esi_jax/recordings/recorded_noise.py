"""Cut a user's recordings into clips: of noise for a simulator, or to train on as they are."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import mne
import numpy as np
from jaxtyping import Float
from scipy.signal import resample_poly

from esi_jax.head.interpolation import LEAST_SHARE, onto_head
from esi_jax.head.model import WhitenedHead
from esi_jax.head.names import missing, rows_of
from esi_jax.recordings.noise.estimation import Scatter, spectrum_noise
from esi_jax.recordings.options import ReadOptions, TimeOptions
from esi_jax.recordings.readers import open_recording
from esi_jax.recordings.signals import MIN_BASELINE_SAMPLES
from esi_jax.recordings.single_trials import is_continuous, open_stretches, open_trials
from esi_jax.simulate.noise import Clips
from esi_jax.support.errors import require, some
from esi_jax.support.notes import Notes, announce, warning_filters

MOST_VALUES = 25_000_000  # on the device: half an hour of 64 channels at 200 Hz
SHORTEST_STRETCH_S = 2.0


def noise_clips(recordings: Any, head: WhitenedHead, sfreq: float, n_times: int) -> Clips:
    """Return clips in which each recording has a power of 1, whatever its size."""
    return _clips(recordings, head, sfreq, n_times, "recorded_noise=")


def whitened_clips(recordings: Any, head: WhitenedHead, sfreq: float, n_times: int) -> Clips:
    """Return clips in which each recording's noise has a variance of 1, as a network expects."""
    return _clips(recordings, head, sfreq, n_times, "simulator.recordings")


def _clips(recordings: Any, head: WhitenedHead, sfreq: float, n_times: int, option: str) -> Clips:
    """No clip crosses a mark or an epoch's end."""
    listed = recordings if isinstance(recordings, list | tuple) else [recordings]
    require(listed and recordings is not None, f"{option} lists no recording")
    most, notes = MOST_VALUES // (len(listed) * len(head.whitener)), Notes()
    with warning_filters:
        stretches = [
            x for one in listed for x in _stretches(one, head, sfreq, n_times, most, option, notes)
        ]
    announce(dict.fromkeys(notes.warnings))
    ends = np.cumsum([stretch.shape[1] for stretch in stretches])
    firsts = zip([0, *ends[:-1]], ends, strict=True)
    starts = np.concatenate([np.arange(first, end - n_times + 1) for first, end in firsts])
    require(len(starts) > 1, f"{option} holds only one sample's worth of data")
    return Clips(jnp.asarray(np.hstack(stretches), jnp.float32), jnp.asarray(starts))


def _stretches(
    recording: Any,
    head: WhitenedHead,
    sfreq: float,
    n_times: int,
    most: int,
    option: str,
    notes: Notes,
) -> Float[np.ndarray, "stretches channels times"]:
    is_noise = option == "recorded_noise="
    options = ReadOptions(timing=TimeOptions(baseline=(None, None) if is_noise else None))
    opened = open_recording(recording, options.matrix, None, notes)
    if isinstance(first := opened.instances[0], mne.Evoked):
        require(
            not is_noise,
            f"{option} takes Raw data or Epochs of background activity, not an average",
        )
        averages = [one.data for one in opened.instances]
        epochs = mne.EpochsArray(averages, first.info, tmin=first.tmin, proj=False, verbose="error")
        opened = opened._replace(instances=[epochs])
    if is_continuous(opened):
        # Overlapping stretches would put held-out samples among those for training.
        seconds = max(SHORTEST_STRETCH_S, 2 * n_times / sfreq)
        trials = open_stretches(opened, options, seconds, notes, overlap=is_noise)
    else:
        trials = open_trials(opened, options, notes)
    wanted, rate = head.model.channel_names, trials.epochs.info["sfreq"]
    absent = missing(wanted, trials.sample.names)
    names = [name for name in wanted if name not in absent]
    require(
        len(names) >= LEAST_SHARE * len(wanted),
        f"a recording in {option} lacks most of the head's channels ({some(absent)})",
    )
    if len(absent) > LEAST_SHARE * len(wanted):
        notes.warn(f"A recording in {option} lacks {len(absent)} channels, which are interpolated.")
    rows = rows_of(names, wanted)
    operator = head.whitener
    if absent:
        operator = onto_head(head, rows, head.model.pick(rows).typical_whitener(), 0.1)
    ratio = Fraction(sfreq / rate).limit_denominator(1000)
    length = int(len(trials.epochs.times) * ratio)
    require(
        length >= n_times,
        f"a recording in {option} has stretches of {length / sfreq:.3g} s, and a "
        f"sample lasts {n_times / sfreq:.3g} s",
    )
    count = max(most // length, 2)
    if len(trials.chosen) > count:  # spread over the whole recording
        picks = np.linspace(0, len(trials.chosen) - 1, count).astype(int)
        trials = replace(trials, chosen=trials.chosen[picks])
    up, down = ratio.as_integer_ratio()
    batches = (operator @ batch for batch in trials.batches(names, 64))
    data = np.concatenate([resample_poly(x, up, down, axis=2, padtype="line") for x in batches])
    if is_noise:
        return data[..., :length] / np.sqrt(np.mean(data**2))
    baseline = trials.epochs.times[0] + np.arange(data.shape[2]) / sfreq < 0
    return data[..., :length] / _noise_level(data, baseline)


def _noise_level(data: Float[np.ndarray, "stretches channels times"], baseline: Any) -> float:
    """Return it as `localize` finds it: in the baseline, or else from the median eigenvalue."""
    if baseline.sum() >= MIN_BASELINE_SAMPLES:
        return float(np.sqrt(np.mean(data[..., baseline] ** 2)))
    joined, count = np.hstack(list(data)), data.shape[1]
    scatter, one_type = Scatter(joined @ joined.T, joined.shape[1]), np.full(count, "any")
    return float(np.sqrt(spectrum_noise(scatter, np.eye(count), one_type, Notes())[0, 0]))
