"""One person's two conditions through one filter, so that subtracting and localising commute."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.anatomy.brain import Brain
from esi_jax.localization.head import HeadChoice
from esi_jax.localization.inverse import make_inverse
from esi_jax.localization.trials import kernel_for
from esi_jax.methods import Method
from esi_jax.recordings.options import ReadOptions
from esi_jax.recordings.prepare import Recording, recording_of
from esi_jax.recordings.readers import open_recording
from esi_jax.recordings.signals import Signals
from esi_jax.recordings.single_trials import is_continuous, noise_of_average, open_trials
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes


class Pair(NamedTuple):
    """A person's signed estimates of two conditions, and the trials behind each."""

    estimates: Float[np.ndarray, "2 sources times"]
    trials: tuple[int, int]
    times: Float[np.ndarray, "times"]
    sfreq: float
    unit: str
    brain: Brain
    notes: Notes

    @property
    def difference(self) -> Float[np.ndarray, "sources times"]:
        return self.estimates[0] - self.estimates[1]


def localize_pair(
    source: Any,
    conditions: list[Any],
    reading: ReadOptions,
    noise_cov: Any,
    method: Method,
    choice: HeadChoice,
) -> Pair:
    """Return both conditions of a recording through the filter of the two together.

    With M their mean over all trials and D their difference, the noise comes from M, and the filter
    from M and D, in a way that D's sign does not change. With no true difference, D is independent
    of M and as likely as −D. So the estimate of D is symmetric about zero, as the group's test
    assumes, whatever the numbers of trials.
    """
    notes = Notes()
    opened = open_recording(source, reading.matrix, reading.max_gb, notes)
    key = "events" if is_continuous(opened) else "condition"
    timings = [replace(reading.timing, **{key: name}) for name in conditions]
    both = [recording_of(opened, reading._replace(timing=x), notes) for x in timings]
    pooled = _pooled(*both)
    if not isinstance(opened.instances[0], mne.Evoked):
        either = reading._replace(timing=replace(reading.timing, **{key: _flat(conditions)}))
        shared = pooled.signals.nave - len(open_trials(opened, either, Notes()).chosen)
        require(shared <= 0, f"{shared} trials belong to both names under contrast=; choose others")
        pooled = pooled._replace(trial_noise=functools.partial(noise_of_average, opened, either))
    inverse = make_inverse(pooled, noise_cov, method, choice, notes)
    require(
        inverse.sources.is_signed,
        "contrast= needs sources with a sign, since magnitudes do not subtract; use a cortex, and "
        "leave out orientation=free or loose",
    )
    mean, trials = inverse.first, (both[0].signals.nave, both[1].signals.nave)
    data = np.array([one.data_of(inverse.model.channel_names) for one in both])
    nave = trials[0] * trials[1] / mean.nave  # of an average that is as noisy as D
    scaled = (data[0] - data[1]) * np.sqrt(nave / mean.nave)
    # A network that models time can take only one response.
    kernel = kernel_for(inverse, mean if method.clock else _followed_by(mean, scaled), nave)
    if inverse.method.filtering:  # it reads time courses too, in which the sign of D shows
        kernel = (kernel + kernel_for(inverse, _followed_by(mean, -scaled), nave)) / 2
    estimates = kernel[:, 0] @ inverse.noise.whitener @ data[..., mean.window]
    require(np.isfinite(estimates).all(), "the method gave no finite estimate for this recording")
    clock = mean.times[mean.window], mean.info["sfreq"]
    return Pair(
        estimates, trials, *clock, method.unit, inverse.sources.brain, notes + inverse.notes
    )


def _flat(conditions: list[Any]) -> list[Any]:
    return [x for one in conditions for x in (one if isinstance(one, list | tuple) else [one])]


def _pooled(first: Recording, second: Recording) -> Recording:
    """Return the mean over the trials of both, on the channels that are good in both."""
    a, b = first.signals, second.signals
    require(
        a.info.ch_names == b.info.ch_names and np.array_equal(a.times, b.times),
        "the two conditions differ in their channels or their times; make them alike",
    )
    require(
        not np.array_equal(a.data, b.data, equal_nan=True),
        "both names under contrast= select the same data",
    )
    mean = (a.nave * a.data + b.nave * b.data) / (a.nave + b.nave)
    signals = a._replace(data=mean, nave=a.nave + b.nave, usable=a.usable & b.usable)
    return first._replace(signals=signals, names=[x for x in first.names if x in second.names])


def _followed_by(signals: Signals, data: Float[np.ndarray, "channels times"]) -> Signals:
    """Return the signals with the window of `data` inserted after their own window."""
    inside = np.flatnonzero(signals.window)
    order = np.insert(np.arange(len(signals.times)), inside[-1] + 1, inside)
    marks = {key: getattr(signals, key)[order] for key in ("window", "usable", "baseline", "runs")}
    longer = np.insert(signals.data, [inside[-1] + 1] * len(inside), data[:, inside], 1)
    marks["baseline"][inside[-1] + 1 : inside[-1] + 1 + len(inside)] = False
    times = signals.times[0] + np.arange(len(order)) / signals.info["sfreq"]
    return signals._replace(data=longer, times=times, **marks)
