"""From an MNE object to one matrix: filtering, averaging and baseline correction."""

from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from esi_jax.recordings import conditions, trials
from esi_jax.recordings.options import Interval, TimeOptions, require_memory
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

DEFAULT_EPOCH = (-0.2, 0.5)
MIN_BASELINE_SAMPLES = 8
FILTER_MARGIN_S = 20.0
SHORT_MEAN_S = 0.2
Mask = Bool[np.ndarray, "times"]


class Signals(NamedTuple):
    """A copy of the user's data, which is zero in spans that are marked bad.

    Attributes:
        nave: The number of trials in the average.
        window: The samples to localise.
        baseline: The unmarked samples that hold only noise.
        usable: The samples that may enter a statistic: unmarked and, of continuous data, in the
            window or the baseline.
        runs: Numbers the stretches that are continuous in time.
        continuous: Whether they were cut from a running recording, with no averaging.
    """

    data: Float[np.ndarray, "channels times"]
    times: Float[np.ndarray, "times"]
    info: mne.Info
    nave: int
    window: Mask
    baseline: Mask
    usable: Mask
    runs: Int[np.ndarray, "times"]
    continuous: bool = False


def load_signals(
    instances: list[Any], options: TimeOptions, max_gb: float | None, notes: Notes
) -> Signals:
    instance = instances[0]
    types = set(instance.get_channel_types()) if instance.ch_names else set()
    require(
        types & {"eeg", "mag", "grad"},
        f"the recording has no EEG or MEG channels, only {', '.join(sorted(types)) or 'marks'}",
    )
    with mne.use_log_level("error"):
        if isinstance(instance, mne.io.BaseRaw):
            options.refuse("with continuous data; average them with events=", ["condition"])
            raw = trials.with_marks(instance)
            if options.events is not None:
                return _from_average(_around_events(raw, options, max_gb, notes), options, notes)
            if (instance := trials.as_trials(raw)) is None:
                return _from_continuous(raw, options, max_gb, notes)
        options.refuse("with averages or epochs; choose among them with condition=", ["events"])
        if isinstance(instance, mne.Evoked):
            evoked = conditions.choose_average(instances, options.condition).copy()
        else:
            evoked = _average(instance, options.condition, notes)
        return _from_average(_filter(evoked, options.band, notes), options, notes)


def samples_in(times: np.ndarray, interval: Interval | None, name: str) -> Mask:
    """The samples of an interval, whose ends are rounded to the nearest as in MNE."""
    start, end = (None, None) if interval is None else interval
    start, end = times[0] if start is None else start, times[-1] if end is None else end
    slack = 0.4999 * (times[1] - times[0]) if len(times) > 1 else 1e-4
    inside = (times >= start - slack) & (times <= end + slack)
    require(
        inside.any(),
        f"{name}=[{start:g},{end:g}] lies outside the recording, which runs from "
        f"{_span(times)} (times are in seconds)",
    )
    return inside


def _real(data: np.ndarray) -> np.ndarray:
    require(not np.iscomplexobj(data), "the data are complex; give their real part or envelope")
    return data


def _note_overhang(times: np.ndarray, options: TimeOptions, notes: Notes) -> None:
    step = times[1] - times[0] if len(times) > 1 else 1e-3
    for name in ("window", "baseline"):
        interval = getattr(options, name)
        ends = (
            [] if interval is None or interval is False else [t for t in interval if t is not None]
        )
        if not all(times[0] - step <= end <= times[-1] + step for end in ends):
            notes.add(f"Cut the {name} to the recording, {_span(times)}.")


def _stated_baseline(times: np.ndarray, options: TimeOptions) -> Mask | None:
    if options.baseline is None or isinstance(options.baseline, bool):
        return None
    return samples_in(times, options.baseline, "baseline")


def _subtract_baseline(data: np.ndarray, times: np.ndarray, level: Mask, notes: Notes) -> None:
    data -= data[:, level].mean(1, keepdims=True)
    notes.add(f"Subtracted the mean of the baseline, {_span(times[level])}.")


def _span(times: Float[np.ndarray, "times"]) -> str:
    start, end = times[[0, -1]].round(6) + 0.0  # a file's float32 start leaves 0 s a little off
    return f"{start:.4g} to {end:.4g} s"


def baseline_of(instance: Any, options: TimeOptions) -> tuple[Mask, Mask | None]:
    """Of an average or of epochs: the samples of noise, and those whose mean is yet to go."""
    times = instance.times
    if (stated := _stated_baseline(times, options)) is not None:
        return stated, stated
    baseline = times < -0.5 / instance.info["sfreq"]
    baseline &= baseline.sum() >= MIN_BASELINE_SAMPLES
    if baseline.any() and options.baseline is None and instance.baseline is None:
        # MNE's default baseline includes time zero, though the noise estimate leaves it out.
        return baseline, samples_in(times, (None, 0), "baseline")
    return baseline, None


def _from_average(evoked: mne.Evoked, options: TimeOptions, notes: Notes) -> Signals:
    require(evoked.kind == "average", f"the Evoked holds a {evoked.kind}, and not an average")
    data, times = np.array(_real(evoked.data), float), evoked.times
    window = samples_in(times, options.window, "window")
    _note_overhang(times, options, notes)
    baseline, level = baseline_of(evoked, options)
    if level is not None:
        _subtract_baseline(data, times, level, notes)
    everything, one_run = np.ones(len(times), bool), np.zeros(len(times), int)
    return Signals(
        data, times, evoked.info, evoked.nave or 1, window, baseline, everything, one_run
    )


def _from_continuous(
    raw: mne.io.BaseRaw, options: TimeOptions, max_gb: float | None, notes: Notes
) -> Signals:
    times, good = raw.times, trials.unmarked_samples(raw)
    window, stated = samples_in(times, options.window, "window"), _stated_baseline(times, options)
    _note_overhang(times, options, notes)
    baseline = good & (False if stated is None else stated)
    require((window & good).any(), "all of the window is marked bad; choose another window=")
    require(stated is None or baseline.any(), "all of the baseline is marked bad; choose another")
    runs = np.searchsorted(trials.breaks(raw), np.arange(len(times)), side="right")
    first, last = np.flatnonzero(window | baseline)[[0, -1]]
    margin = 0 if options.band is None else int(FILTER_MARGIN_S * raw.info["sfreq"])
    start, stop = max(first - margin, 0), min(last + margin, len(times) - 1)
    raw = _filter(_load(raw.crop(times[start], times[stop]), max_gb), options.band, notes)
    data = _real(raw.get_data(start=first - start, stop=last + 1 - start))
    times, good, window, baseline, runs = (
        values[first : last + 1] for values in (times, good, window, baseline, runs)
    )
    usable = good & (window | baseline)
    if not good[window].all():
        seconds = (~good[window]).sum() / raw.info["sfreq"]
        notes.add(f"Left out {seconds:.4g} s that are marked bad; the estimate is zero there.")
    if np.ptp(runs[window]):
        notes.add(f"Treated the window as {np.ptp(runs[window]) + 1} separate stretches.")
    if stated is not None:
        _subtract_baseline(data, times, baseline, notes)
    elif options.baseline is None:
        _subtract_means(data, usable, runs, raw.info["sfreq"], notes)
    data[:, ~good] = 0
    return Signals(data, times, raw.info, 1, window, baseline, usable, runs, continuous=True)


def _subtract_means(
    data: np.ndarray, usable: Mask, runs: np.ndarray, sfreq: float, notes: Notes
) -> None:
    if usable.sum() < SHORT_MEAN_S * sfreq:
        notes.warn(
            "The window is too short for its mean to be the channels' offset. Give baseline= a "
            "quiet span, or baseline=false for data that have no offset."
        )
    if usable.sum() < MIN_BASELINE_SAMPLES:
        return
    for run in np.unique(runs[usable]):
        span = slice(*np.searchsorted(runs, [run, run + 1]))
        data[:, span] -= data[:, span].mean(1, keepdims=True, where=usable[span])
    notes.add("Subtracted each channel's mean over the window.")


def _load(raw: mne.io.BaseRaw, max_gb: float | None) -> mne.io.BaseRaw:
    require_memory(raw.n_times * len(raw.ch_names) * 8 * 4, max_gb, "the recording", "set window=")
    return raw.load_data()


def cut_around_events(
    raw: mne.io.BaseRaw, options: TimeOptions, max_gb: float | None, notes: Notes
) -> tuple[mne.Epochs, int]:
    """Epochs of the filtered data, and the number of events that there were."""
    events = conditions.find_events(_load(raw, max_gb), str(options.events))
    start, end = DEFAULT_EPOCH if options.epoch is None else options.epoch
    ends = events[:, :1] - raw.first_samp + np.rint(np.array([start, end]) * raw.info["sfreq"])
    unbroken = np.ptp(np.searchsorted(trials.breaks(raw), ends, side="right"), axis=1) == 0
    require(unbroken.any(), "every epoch crosses a break between trials; shorten epoch=")
    raw, name = _filter(raw, options.band, notes), str(options.events)
    epochs = mne.Epochs(raw, events[unbroken], {name: 1}, start, end, baseline=None, proj=False)
    return epochs, len(events)


def _around_events(
    raw: mne.io.BaseRaw, options: TimeOptions, max_gb: float | None, notes: Notes
) -> mne.Evoked:
    epochs, n_events = cut_around_events(raw, options, max_gb, notes)
    evoked = _average(epochs, None, notes)
    if evoked.nave < n_events:
        notes.add(f"Left out {n_events - evoked.nave} epochs that are marked bad or not whole.")
    return evoked


def _average(epochs: mne.BaseEpochs, condition: conditions.Condition, notes: Notes) -> mne.Evoked:
    names = conditions.choose(list(epochs.event_id), condition, "the set of epochs")
    codes, listing = [epochs.event_id[name] for name in names], ", ".join(map(repr, names))
    wanted = np.isin(epochs.events[:, 2], codes)
    # Choosing copies the data.
    chosen = epochs if epochs.preload and wanted.all() else epochs[wanted].drop_bad()
    require(len(chosen), f"no whole epoch of {listing} is left to average")
    notes.add(f"Averaged {len(chosen)} epochs of {listing}.")
    return chosen.average(picks="all")


def _filter(instance: Any, band: Interval | None, notes: Notes) -> Any:
    if band is None:
        return instance
    nyquist = instance.info["sfreq"] / 2
    require(max(filter(None, band)) < nyquist, f"band must stay below {nyquist:g} Hz")
    notes.add(f"Filtered to {band[0] or 0:g}–{band[1] or nyquist:g} Hz (MNE's zero-phase FIR).")
    # Marked spans would otherwise ring into their neighbours.
    return instance.filter(*band, skip_by_annotation=("edge", "bad"))
