"""A recording as trials, or as stretches of equal length, read a batch at a time."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from jaxtyping import Float, Int

from esi_jax.head.names import rows_of
from esi_jax.recordings import conditions, signals, trials
from esi_jax.recordings.continuous import Continuous
from esi_jax.recordings.noise.estimation import FOLDS, Scatter
from esi_jax.recordings.options import ReadOptions, TimeOptions
from esi_jax.recordings.prepare import Recording, recording_of
from esi_jax.recordings.readers import Opened
from esi_jax.recordings.sensors.clipping import clipped_channels, warn_of_clipping
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

Batch = Float[np.ndarray, "trials channels times"]
MOST_NOISE_TRIALS = 200
CHECKED_TRIALS = 20  # whose average is searched for flat and noisy channels


@dataclass(frozen=True)
class Trials:
    """Chosen epochs, each to be filtered and to lose its baseline as their average would.

    Attributes:
        chosen: Their positions in `epochs`.
        sample: The average of the first few, as any recording is read and checked.
        source: Reads them, if they were cut from continuous data.
    """

    epochs: mne.BaseEpochs
    chosen: Int[np.ndarray, "trials"]
    sample: Recording
    timing: TimeOptions
    source: Continuous | None

    def batches(self, names: Sequence[str], size: int) -> Iterator[Batch]:
        """These channels, in SI units."""
        info, epochs = self.sample.signals.info, self.epochs
        own = [self.sample.names[row] for row in rows_of(names, self.sample.names)]
        rows = np.array(rows_of(own, info.ch_names))
        units = np.where(np.array(info.get_channel_types(rows)) == "eeg", self.sample.volts, 1)
        level = signals.baseline_of(epochs, self.timing)[1]
        for start in range(0, len(self.chosen), size):
            part = self.chosen[start : start + size]
            with mne.use_log_level("error"):
                data = _read(epochs, self.source, part)[:, rows] * units[:, None]
                broken = part[~np.isfinite(data).all((1, 2))]
                require(not broken.size, f"epoch {broken[:1].sum()} holds NaN or infinite values")
                if self.timing.band is not None:
                    data = mne.filter.filter_data(
                        data, info["sfreq"], *self.timing.band, pad="edge"
                    )
            yield data if level is None else data - data[..., level].mean(2, keepdims=True)


def noise_of_average(opened: Opened, options: ReadOptions, names: Sequence[str]) -> list[Scatter]:
    """Return folds of the trials' scatter about their mean, at the size that it has in the average.

    It is that of the baseline or, with none, of whole trials. With too few trials there is none.
    """
    trials = open_trials(opened, options, Notes())
    count, baseline = len(trials.chosen), signals.baseline_of(trials.epochs, trials.timing)[0]
    if count < 2 * FOLDS:
        return []
    used, folds = trials.chosen[:: count // MOST_NOISE_TRIALS + 1], []
    for part in np.array_split(used, FOLDS):
        total, matrix = 0.0, 0.0
        for batch in replace(trials, chosen=part).batches(names, 8):
            batch = batch[..., baseline] if baseline.any() else batch
            total, matrix = (
                total + batch.sum(0),
                matrix + np.tensordot(batch, batch, ([0, 2], [0, 2])),
            )
        matrix = (matrix - total @ total.T / len(part)) / count  # type: ignore[attr-defined, operator]
        folds.append(Scatter(matrix, (len(part) - 1) * batch.shape[2]))
    # Copies of one trial differ by rounding alone.
    size = np.trace(total @ total.T) / len(part) / count  # type: ignore[attr-defined, operator]
    return folds if np.trace(matrix) > 1e-9 * size else []


def _read(epochs: Any, source: Continuous | None, positions: Int[np.ndarray, "trials"]) -> Batch:
    if source is None:
        return epochs.get_data(item=positions)
    return np.stack([source.epoch(epochs, position) for position in positions])


def open_trials(opened: Opened, options: ReadOptions, notes: Notes) -> Trials:
    """From epochs, a file that was saved as trials, or continuous data with `events`."""
    instance, timing, source = opened.instances[0], options.timing, None
    with mne.use_log_level("error"):
        if isinstance(instance, mne.io.BaseRaw):
            raw = trials.with_marks(instance)
            if timing.events is None:
                instance = trials.as_trials(raw)
                require(instance is not None, "continuous data need events= to cut trials around")
            else:
                timing.refuse("with continuous data; cut them with events=", ["condition"])
                instance, source = signals.cut_around_events(raw, timing, options.max_gb, notes)
                timing = replace(timing, events=None, epoch=None, band=None)
        timing.refuse("with epochs; choose among them with condition=", ["events"])
        return _checked(opened, instance, options._replace(timing=timing), notes, source)


def is_continuous(opened: Opened) -> bool:
    instance = opened.instances[0]
    with mne.use_log_level("error"):
        return isinstance(instance, mne.io.BaseRaw) and trials.as_trials(instance) is None


def open_stretches(
    opened: Opened, options: ReadOptions, seconds: float, notes: Notes, overlap: bool = True
) -> Trials:
    """Continuous data in stretches that may overlap by half, and hold no mark and no break."""
    raw, timing = trials.with_marks(opened.instances[0]), options.timing
    timing.refuse("with continuous data; cut them with events=", ["condition"])
    good = trials.unmarked_samples(raw)
    good &= signals.samples_in(opened.start + raw.times, timing.window, "window")
    runs = np.searchsorted(trials.breaks(raw), np.arange(raw.n_times), side="right")
    ends = np.flatnonzero(np.diff(np.where(good, runs, -1), prepend=-1, append=-1))
    spans = [(a, b) for a, b in itertools.pairwise(ends) if good[a]]
    require(spans, "all of the window is marked bad; choose another window=")
    length = min(round(seconds * raw.info["sfreq"]), max(b - a for a, b in spans))
    starts = np.concatenate(
        [np.arange(a, b - length + 1, -(-length // (1 + overlap))) for a, b in spans]
    )
    events = np.column_stack([starts + raw.first_samp, 0 * starts, np.ones_like(starts)])
    with mne.use_log_level("error"):
        last = (length - 1) / raw.info["sfreq"]
        epochs = mne.Epochs(raw, events, 1, 0, last, None, proj=False, reject_by_annotation=False)
        timing = TimeOptions(baseline=(None, None))
        return _checked(opened, epochs, options._replace(timing=timing), notes)


def _checked(
    opened: Opened,
    epochs: Any,
    options: ReadOptions,
    notes: Notes,
    source: Continuous | None = None,
) -> Trials:
    if not (epochs.preload or source):
        epochs = epochs.copy().drop_bad()
    timing, names = options.timing, list(epochs.event_id)
    if timing.condition is not None:
        names = conditions.choose(names, timing.condition, "the set of epochs")
    chosen = np.flatnonzero(np.isin(epochs.events[:, 2], [epochs.event_id[n] for n in names]))
    require(chosen.size, f"no whole epoch of {', '.join(map(repr, names))} is left")
    first = _read(epochs, source, chosen[:CHECKED_TRIALS])
    average = mne.EvokedArray(first.mean(0), epochs.info, epochs.tmin, nave=len(first))
    average.baseline = epochs.baseline
    reading = options._replace(timing=replace(timing, condition=None))
    sample = recording_of(opened._replace(instances=[average]), reading, notes)
    warn_of_clipping(
        [x for x in clipped_channels(first, epochs.ch_names) if x in sample.names], notes
    )
    return Trials(epochs, chosen, sample, timing, source)
