"""Recordings that are only a matrix: `.npy`, `.mat`, CSV and TSV."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np

from esi_jax.errors import InputError, require
from esi_jax.recordings.arrays import (
    NAME_FIELDS,
    as_names,
    find_field,
    pick_array,
    read_matrix,
    read_names,
)
from esi_jax.recordings.inputs import Inputs

_TIME = re.compile(r"(t|times?|latency|seconds?)[\s_(\[]*(?P<unit>s|sec|ms)?[)\]]?", re.IGNORECASE)


def read_plain(path: Path, inputs: Inputs, variables: Mapping[str, Any] | None) -> mne.Evoked:
    """EEG channels × samples or its transpose; the names tell which."""
    sfreq, times, names = None, None, None
    if variables is None:
        data, columns, rows = read_matrix(path, "recording", ["data"])
        data, names = (data, rows) if rows else (data.T, columns) if columns else (data, None)
        oriented = names is not None
    else:
        data, oriented = pick_array(path, variables, ["data", "eeg"], lambda x: x.ndim == 2), False
        found = find_field(variables, NAME_FIELDS)
        names = None if found is None else as_names(found)
        sfreq = find_field(variables, ("sfreq", "fs", "srate", "fsample"))
        times = find_field(variables, ("time", "times"))
    inputs.require_memory(data.size * 8 * 4, f"{path.name}", "split the file")
    if oriented and names:
        data, names, times = _split_off_time(data, names)
    if inputs.channels is not None:
        names = read_names(inputs.channels, "channels=")
    if names is None:
        raise InputError(f"{path} names no channels; give channels=[Fp1,...] or channels=FILE")
    require(
        data.ndim == 2 and len(names) in data.shape[: 1 if oriented else 2],
        f"{path} is {' × '.join(map(str, data.shape))}, which does not match {len(names)} channel "
        "names",
    )
    require(
        oriented or data.shape[0] != data.shape[1],
        f"{path} is square, so channels and samples cannot be told apart; save it as CSV with "
        "names",
    )
    sfreq, tmin = _clock(path, inputs, sfreq, times)
    info = mne.create_info(names, sfreq, "eeg", verbose="error")
    data = np.array(data if len(data) == len(names) else data.T, float)
    return mne.EvokedArray(data, info, tmin, verbose="error")


def _split_off_time(data: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str], Any]:
    times, kept = None, []
    for row, name in enumerate(names):
        if match := _TIME.fullmatch(name):
            times = data[row] / (1000 if (match["unit"] or "").lower() == "ms" else 1)
        elif name:  # a column with no name is a row number
            kept.append(row)
    return data[kept], [names[row] for row in kept], times


def _clock(path: Path, inputs: Inputs, sfreq: Any, times: Any) -> tuple[float, float]:
    """The sampling rate and the time of the first sample."""
    tmin = 0.0
    if times is not None and np.size(times) > 1:
        step = (times[-1] - times[0]) / (len(times) - 1)
        require(
            step > 0 and np.abs(np.diff(times) - step).max() < 0.6 * step,
            f"the times in {path} are not evenly spaced; are rows missing?",
        )
        stated = inputs.sfreq or sfreq
        require(
            stated or step < 0.05,
            f"the times in {path} step by {step:g}, which is too slow for seconds; "
            "call the column 'time (ms)', or give sfreq=",
        )
        sfreq, tmin = stated or round(1 / step, 6), times[0] / step / (stated or 1 / step)
    sfreq = inputs.sfreq or sfreq
    require(sfreq, f"{path} states no sampling rate; give sfreq= in Hz")
    return float(sfreq), tmin if inputs.tmin is None else inputs.tmin
