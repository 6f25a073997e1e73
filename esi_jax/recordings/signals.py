"""From an MNE object to one matrix: filtering, averaging and baseline correction."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from esi_jax.recordings import conditions, trials
from esi_jax.recordings.continuous import Continuous, note_filter, real
from esi_jax.recordings.formats.opened import Opened
from esi_jax.recordings.options import Interval, TimeOptions
from esi_jax.recordings.sensors.clipping import clipped_channels
from esi_jax.support import streaming
from esi_jax.support.errors import require
from esi_jax.support.memory import require_memory
from esi_jax.support.notes import Notes
from esi_jax.support.specs import as_list

DEFAULT_EPOCH = (-0.2, 0.5)
MIN_BASELINE_SAMPLES = 8
SHORT_MEAN_S = 0.2
JUDGED_SAMPLES = 5000  # evenly spaced, for a median or a rough size
STRETCH = 10_000  # samples that are searched for clipping at once
BYTES_A_SAMPLE = 100  # for its time and its marks, which stay in memory
AVERAGE_COPIES = 4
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
        clipped: The channels that reached their amplifier's limit.
        max_gb: The user's bound, by which long arrays go to disk.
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
    clipped: tuple[str, ...] = ()
    max_gb: float | None = None

    @property
    def in_window(self) -> Float[np.ndarray, "channels window"]:
        """A view of `data`."""
        return self.data[:, self.window.argmax() :][:, : np.count_nonzero(self.window)]


def load_signals(
    opened: Opened, options: TimeOptions, max_gb: float | None, notes: Notes
) -> Signals:
    instance = opened.instances[0]
    types = set(instance.get_channel_types()) if instance.ch_names else set()
    require(
        types & {"eeg", "mag", "grad"},
        f"the recording has no EEG or MEG channels, only {', '.join(sorted(types)) or 'marks'}",
    )
    with mne.use_log_level("error"):
        if isinstance(instance, mne.io.BaseRaw):
            raw = trials.with_marks(instance)
            if options.events is not None or (instance := trials.as_trials(raw)) is None:
                options.refuse("with continuous data; average them with events=", ["condition"])
                if options.events is None:
                    return _from_continuous(raw, opened.start, options, max_gb, notes)
                evoked, clipped = _around_events(raw, options, max_gb, notes)
                return _from_average(evoked, options, max_gb, notes)._replace(clipped=clipped)
        options.refuse("with averages or epochs; choose among them with condition=", ["events"])
        if isinstance(instance, mne.Evoked):
            evoked = conditions.choose_average(opened.instances, options.condition)
            _require_average_fits(len(evoked.data), len(evoked.times), max_gb)
            clipped = clipped_channels([evoked.data], evoked.ch_names)
        else:
            _require_average_fits(len(instance.ch_names), len(instance.times), max_gb)
            epochs = _chosen(instance, options.condition, notes)
            evoked = epochs.average(picks="all")
            clipped = clipped_channels(_each_epoch(epochs), epochs.ch_names)
        if options.band is not None:
            note_filter(options.band, evoked.info["sfreq"], notes)
            evoked = evoked.copy().filter(*options.band)
        return _from_average(evoked, options, max_gb, notes)._replace(clipped=clipped)


def _require_average_fits(channels: int, times: int, max_gb: float | None) -> None:
    size = 8 * AVERAGE_COPIES * channels * times
    require_memory(size, max_gb, f"an average of {times:,} samples", "shorten it")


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
    _subtract_mean(data, level)
    notes.add(f"Subtracted the mean of the baseline, {_span(times[level])}.")


def _subtract_mean(data: np.ndarray, level: Mask) -> None:
    offsets = streaming.mean(data, level)
    for span in streaming.spans(*data.shape):
        data[:, span] -= offsets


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
    if not baseline.any():
        return baseline, None
    # MNE's default baseline includes time zero, though the noise estimate leaves it out.
    level, window = (
        samples_in(times, (None, 0), "baseline"),
        samples_in(times, options.window, "window"),
    )
    before = baseline & (times < times[window][0])
    # A window that leaves no baseline at all takes in the whole epoch, as the default one does.
    spare = [x for x in (before, baseline & ~window) if x.sum() >= MIN_BASELINE_SAMPLES]
    if (baseline & window).any() and spare:
        baseline = level = spare[0]
    return baseline, level if options.baseline is None and instance.baseline is None else None


def _from_average(
    evoked: mne.Evoked, options: TimeOptions, max_gb: float | None, notes: Notes
) -> Signals:
    require(evoked.kind == "average", f"the Evoked holds a {evoked.kind}, and not an average")
    data, times = streaming.stored(real(evoked.data), max_gb), evoked.times
    window = samples_in(times, options.window, "window")
    _note_overhang(times, options, notes)
    baseline, level = baseline_of(evoked, options)
    if level is not None:
        _subtract_baseline(data, times, level, notes)
    everything, one_run = np.ones(len(times), bool), np.zeros(len(times), int)
    masks = (window, baseline, everything, one_run)
    return Signals(data, times, evoked.info.copy(), evoked.nave or 1, *masks, max_gb=max_gb)


def _from_continuous(
    raw: mne.io.BaseRaw, start_s: float, options: TimeOptions, max_gb: float | None, notes: Notes
) -> Signals:
    size = BYTES_A_SAMPLE * raw.n_times
    require_memory(size, max_gb, f"a recording of {raw.n_times:,} samples", "split it")
    times, good = start_s + raw.times, trials.unmarked_samples(raw)
    window, stated = samples_in(times, options.window, "window"), _stated_baseline(times, options)
    _note_overhang(times, options, notes)
    baseline = good & (False if stated is None else stated)
    require((window & good).any(), "all of the window is marked bad; choose another window=")
    require(stated is None or baseline.any(), "all of the baseline is marked bad; choose another")
    runs = np.searchsorted(trials.breaks(raw), np.arange(len(times)), side="right")
    first, last = np.flatnonzero(window | baseline)[[0, -1]]
    clipped = clipped_channels(_each_stretch(raw, good & (window | baseline)), raw.ch_names)
    source = Continuous(raw, options.band, max_gb, notes)
    data = streaming.long_zeros(len(raw.ch_names), last + 1 - first, max_gb)
    for span in streaming.spans(*data.shape):
        data[:, span] = source.read(first + span.start, first + span.stop)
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
    for span in streaming.spans(*data.shape):
        data[:, span][:, ~good[span]] = 0
    masks = (window, baseline, usable, runs)
    return Signals(data, times, source.info, 1, *masks, True, clipped, max_gb)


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
        _subtract_mean(data[:, span], usable[span])
    notes.add("Subtracted each channel's mean over the window.")


def _each_stretch(raw: mne.io.BaseRaw, wanted: Mask) -> Iterator[np.ndarray]:
    for start in range(wanted.argmax(), raw.n_times, STRETCH):
        if (own := wanted[start : start + STRETCH]).any():
            yield raw.get_data(start=start, stop=start + STRETCH)[:, own]


def _each_epoch(epochs: mne.BaseEpochs) -> Iterator[np.ndarray]:
    return (epochs.get_data(item=number)[0] for number in range(len(epochs)))


def cut_around_events(
    raw: mne.io.BaseRaw, options: TimeOptions, max_gb: float | None, notes: Notes
) -> tuple[mne.Epochs, Continuous]:
    """The whole, unmarked epochs, which stay on disk, and what reads them filtered."""
    names = as_list(options.events)
    each = [conditions.find_events(raw, wanted) for wanted in names]
    events = np.vstack([found * (1, 1, code) for code, found in enumerate(each, 1)])
    events = events[np.unique(events[:, 0], return_index=True)[1]]  # the first name takes a trial
    start, end = DEFAULT_EPOCH if options.epoch is None else options.epoch
    assert start is not None and end is not None
    _require_average_fits(len(raw.ch_names), round((end - start) * raw.info["sfreq"]), max_gb)
    ends = events[:, :1] - raw.first_samp + np.rint(np.array([start, end]) * raw.info["sfreq"])
    unbroken = np.ptp(np.searchsorted(trials.breaks(raw), ends, side="right"), axis=1) == 0
    require(unbroken.any(), "every epoch crosses a break between trials; shorten epoch=")
    name = " + ".join(names)
    codes = {names[code - 1]: code for code in np.unique(events[unbroken, 2])}
    cut = mne.Epochs(raw, events[unbroken], codes, start, end, None, proj=False).drop_bad()
    require(len(cut), f"no whole epoch of {name!r} is left to average")
    if len(cut) < len(events):
        notes.add(f"Left out {len(events) - len(cut)} epochs that are marked bad or not whole.")
    return cut, Continuous(raw, options.band, max_gb, notes)


def _around_events(
    raw: mne.io.BaseRaw, options: TimeOptions, max_gb: float | None, notes: Notes
) -> tuple[mne.Evoked, tuple[str, ...]]:
    epochs, source = cut_around_events(raw, options, max_gb, notes)
    notes.add(f"Averaged {len(epochs)} epochs of {', '.join(map(repr, as_list(options.events)))}.")
    total: Any = sum(source.epoch(epochs, position) for position in range(len(epochs)))
    evoked = mne.EvokedArray(total / len(epochs), source.info, epochs.tmin, nave=len(epochs))
    return evoked, clipped_channels(_each_epoch(epochs), raw.ch_names)


def _chosen(epochs: mne.BaseEpochs, condition: conditions.Condition, notes: Notes) -> Any:
    """The epochs that are to be averaged."""
    names = conditions.choose(list(epochs.event_id), condition, "the set of epochs")
    codes, listing = [epochs.event_id[name] for name in names], ", ".join(map(repr, names))
    wanted = np.isin(epochs.events[:, 2], codes)
    # Choosing copies the data.
    chosen = epochs if epochs.preload and wanted.all() else epochs[wanted].drop_bad()
    require(len(chosen), f"no whole epoch of {listing} is left to average")
    notes.add(f"Averaged {len(chosen)} epochs of {listing}.")
    return chosen
