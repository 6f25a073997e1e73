"""From an MNE object to one matrix in SI units: filtering, averaging and baseline correction."""

from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float

from esi_jax.errors import require
from esi_jax.recordings.inputs import VOLTS, Inputs, Interval
from esi_jax.recordings.readers import Instance, choose_condition

DEFAULT_EPOCH = (-0.2, 0.5)
MIN_BASELINE_SAMPLES = 8
FILTER_MARGIN_S = 20.0


class Signals(NamedTuple):
    """A copy of the user's data. `baseline` marks the samples that hold only noise."""

    data: Float[np.ndarray, "channels times"]
    times: Float[np.ndarray, "times"]
    info: mne.Info
    nave: int
    baseline: Bool[np.ndarray, "times"]


def load_signals(instance: Instance, inputs: Inputs, notes: list[str]) -> Signals:
    require(
        inputs.events is None or isinstance(instance, mne.io.BaseRaw),
        "events= needs a continuous recording; choose among averages or epochs with condition=",
    )
    with mne.use_log_level("error"):
        if isinstance(instance, mne.io.BaseRaw):
            evoked, times = _from_raw(instance, inputs, notes)
        else:
            is_average = isinstance(instance, mne.Evoked)
            evoked = instance.copy() if is_average else _average(instance, inputs.condition, notes)
            evoked = _filter(evoked, inputs, notes)
            times = evoked.times
    data = _in_volts(np.asarray(evoked.data, float), evoked.info, inputs.unit, notes)
    if inputs.baseline is None or inputs.baseline is False:
        baseline = times < -0.5 / evoked.info["sfreq"]
        baseline &= baseline.sum() >= MIN_BASELINE_SAMPLES
    else:
        baseline = samples_in(times, inputs.baseline, "baseline")  # type: ignore[arg-type]
    if inputs.baseline is not False and baseline.any():
        if inputs.baseline or evoked.baseline is None:
            # MNE's default baseline includes time zero, though the noise estimate leaves it out.
            level = baseline if inputs.baseline else samples_in(times, (times[0], 0), "baseline")
            data -= data[:, level].mean(1, keepdims=True)
            start, end = times[level][[0, -1]]
            notes.append(f"Subtracted the mean of the baseline, {start:.4g} to {end:.4g} s.")
    elif inputs.baseline is not False and isinstance(instance, mne.io.BaseRaw):
        data -= data.mean(1, keepdims=True)
        notes.append("Subtracted each channel's mean.")
    return Signals(data, times, evoked.info, evoked.nave, baseline)


def samples_in(
    times: np.ndarray, interval: Interval | None, name: str
) -> Bool[np.ndarray, "times"]:
    """The samples of an interval, whose ends are rounded to the nearest as in MNE."""
    if interval is None:
        return np.ones(len(times), bool)
    slack = 0.4999 * (times[1] - times[0]) if len(times) > 1 else 1e-9
    inside = (times >= interval[0] - slack) & (times <= interval[1] + slack)
    require(
        inside.any(),
        f"{name}=[{interval[0]:g},{interval[1]:g}] lies outside the recording, which runs from "
        f"{times[0]:.4g} to {times[-1]:.4g} s (times are in seconds)",
    )
    return inside


def _from_raw(
    raw: mne.io.BaseRaw, inputs: Inputs, notes: list[str]
) -> tuple[mne.Evoked, np.ndarray]:
    times = raw.times
    if inputs.events is None and inputs.window is not None:
        samples_in(times, inputs.window, "window")
        ends = [*inputs.window, *(inputs.baseline or [])]  # type: ignore[misc]
        times = times[
            (times >= min(ends) - FILTER_MARGIN_S) & (times <= max(ends) + FILTER_MARGIN_S)
        ]
    inputs.require_memory(len(times) * len(raw.ch_names) * 8 * 4, "the recording", "set window=")
    raw = _filter(raw.copy().crop(times[0], times[-1]).load_data(), inputs, notes)
    if inputs.events is None:
        return mne.EvokedArray(raw.get_data(), raw.info), times
    events, codes = mne.events_from_annotations(raw)
    if str(inputs.events) not in codes and "stim" in raw.get_channel_types():
        events = mne.find_events(raw, shortest_event=1)
        codes = {str(code): code for code in np.unique(events[:, 2])}
    matches = [
        name
        for name in codes
        if "".join(name.split()).lower() == "".join(str(inputs.events).split()).lower()
    ]
    require(
        matches,
        f"the recording has no events {inputs.events!r}; it has {', '.join(codes) or 'none'}",
    )
    start, end = inputs.epoch or DEFAULT_EPOCH
    chosen = events[events[:, 2] == codes[matches[0]]]
    epochs = mne.Epochs(
        raw, chosen, None, start, end, baseline=None, proj=False, event_repeated="drop"
    )
    evoked = _average(epochs, None, notes)
    return evoked, evoked.times


def _average(epochs: mne.BaseEpochs, condition: str | int | None, notes: list[str]) -> mne.Evoked:
    names = list(epochs.event_id)
    name = names[choose_condition(names, condition, "the set of epochs")]
    chosen = epochs[epochs.events[:, 2] == epochs.event_id[name]].drop_bad()
    require(len(chosen), f"no whole epoch of {name!r} is left to average")
    notes.append(f"Averaged {len(chosen)} epochs of {name!r}.")
    return chosen.average(picks="all")


def _filter(instance: Instance, inputs: Inputs, notes: list[str]) -> Instance:
    if inputs.band is None:
        return instance
    nyquist = instance.info["sfreq"] / 2
    require(max(filter(None, inputs.band)) < nyquist, f"band must stay below {nyquist:g} Hz")
    notes.append(
        f"Filtered to {inputs.band[0] or 0:g}–{inputs.band[1] or nyquist:g} Hz (MNE's zero-phase "
        "FIR)."
    )
    return instance.filter(*inputs.band)


def _in_volts(data: np.ndarray, info: mne.Info, unit: str | None, notes: list[str]) -> np.ndarray:
    eeg = mne.pick_types(info, eeg=True, exclude=[])
    if unit is None and eeg.size:
        part = data[eeg, :: max(data.shape[1] // 5000, 1)]
        sizes = part.std(1) if part.shape[1] > 1 else np.abs(part[:, 0])
        size = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0
        # Scalp EEG varies by less than 2 mV, and even a long average by more than 0.02 µV.
        require(
            not 2e-3 < size < 2e-2,
            f"EEG that varies by {size:.2g} could be in V, mV or µV; give unit=V, unit=mV or "
            "unit=uV",
        )
        unit = "uV" if size > 2e-3 else None
        if unit:
            notes.append(
                f"Took the EEG to be in µV, since it varies by {size:.2g}; unit= overrides this."
            )
    elif unit:
        notes.append(f"Took the EEG to be in {unit}, as told.")
    data[eeg] *= VOLTS[unit or "V"]
    return data
