"""Recordings that are only a matrix: `.npy`, `.mat`, CSV and TSV."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np

from esi_jax.head.names import is_site
from esi_jax.recordings.formats.arrays import (
    NAME_FIELDS,
    as_names,
    find_field,
    pick_array,
    read_matrix,
    renamed,
)
from esi_jax.recordings.formats.tables import volts
from esi_jax.recordings.options import MatrixOptions
from esi_jax.support.errors import InputError, require, some
from esi_jax.support.memory import require_memory

_TIME = re.compile(r"(t|times?|latency|seconds?)[\s_(\[]*(?P<unit>s|sec|ms)?[)\]]?", re.IGNORECASE)


def read_plain(
    path: Path, options: MatrixOptions, variables: Mapping[str, Any] | None, max_gb: float | None
) -> tuple[mne.Evoked, bool]:
    """EEG channels × samples or its transpose; the names tell which.

    Also returns whether the file stated its unit, and so is now in volts.
    """
    sfreq, times, names, factors = None, None, None, []
    if variables is None:
        data, columns, rows = read_matrix(path, "recording", ["data"])
        if rows and columns and sum(map(is_site, columns)) > sum(map(is_site, rows)):
            rows = None  # the text beside the samples is time stamps or remarks
        if rows:
            data = _samples_in_order(data, columns)
        data, names = (data, rows) if rows else (data.T, columns) if columns else (data, None)
        oriented = names is not None
        if not oriented and data.ndim == 2 and np.array_equal(data[:, 0], np.arange(len(data))):
            data = data[:, 1:]  # row numbers
    else:
        data, oriented = pick_array(path, variables, ["data", "eeg"], lambda x: x.ndim == 2), False
        found = find_field(variables, NAME_FIELDS)
        names = None if found is None else as_names(found)
        sfreq = find_field(variables, ("sfreq", "fs", "srate", "fsample"))
        times = find_field(variables, ("time", "times"))
        factors = [volts(str(find_field(variables, ("unit", "units"))))]
    require_memory(data.size * 8 * 2, max_gb, path.name, "split the file")
    if oriented and names:
        data, names, times = _split_off_time(data, names)
        require(names, f"{path} names no channels; give each a name, or remove the empty ones")
        names, factors = map(list, zip(*map(_split_off_unit, names), strict=True))
    names = renamed(names, options.channels, "channels=", path)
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
    sfreq, tmin = _clock(path, options, sfreq, times)
    twice = sorted({name for name in names if names.count(name) > 1})
    require(not twice, f"{path} has several channels called {some(twice)}; rename or remove them")
    info = mne.create_info(names, sfreq, "eeg", verbose="error")
    data = np.require(data if len(data) == len(names) else data.T, float, ["W", "E"])
    stated = [factor for factor in factors if factor]
    if stated:
        data *= np.array([factor or stated[0] for factor in factors])[:, None]
    return mne.EvokedArray(data, info, tmin, verbose="error"), bool(stated)


def _samples_in_order(data: np.ndarray, headers: list[str] | None) -> np.ndarray:
    """Without columns of remarks, and sorted by their numbers if headed `s0`, `s1` and so on."""
    filled = np.flatnonzero(np.isfinite(data).any(0))
    numbered = [headers and re.fullmatch(r"([^\d-]+)(\d+)", headers[k]) for k in filled]
    matches = [match for match in numbered if match]
    if len(matches) == len(filled) and len({match[1] for match in matches}) == 1:
        return data[:, filled[np.argsort([int(match[2]) for match in matches])]]
    return data[:, filled[0] : filled[-1] + 1]


def _split_off_unit(name: str) -> tuple[str, float | None]:
    """`Cz (µV)`, `Cz [mV]` and `Cz_uV` state a unit."""
    match = re.fullmatch(r"(.+?)[\s_/]*([(\[]\w+[)\]]|(?<=[\s_/])\w\w)", name)
    return (match[1], volts(match[2])) if match and volts(match[2]) else (name, None)


def _split_off_time(data: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str], Any]:
    times, kept = None, []
    for row, name in enumerate(names):
        if match := _TIME.fullmatch(name):
            times = data[row] / (1000 if (match["unit"] or "").lower() == "ms" else 1)
        elif name:  # a column with no name is a row number
            kept.append(row)
    return data[kept], [names[row] for row in kept], times


def _clock(path: Path, options: MatrixOptions, sfreq: Any, times: Any) -> tuple[float, float]:
    """The sampling rate and the time of the first sample."""
    tmin = 0.0
    if times is not None and np.size(times) > 1:
        step = (times[-1] - times[0]) / (len(times) - 1)
        require(
            step > 0 and np.abs(np.diff(times) - step).max() < 0.6 * step,
            f"the times in {path} are not evenly spaced; are rows or cells missing?",
        )
        stated = options.sfreq or sfreq
        require(
            stated or step < 0.05,
            f"the times in {path} step by {step:g}, which is too slow for seconds; "
            "call the column 'time (ms)', or give sfreq=",
        )
        sfreq, tmin = stated or round(1 / step, 6), times[0] / step / (stated or 1 / step)
    sfreq = options.sfreq or sfreq
    require(sfreq, f"{path} states no sampling rate; give sfreq= in Hz")
    return float(sfreq), tmin if options.tmin is None else options.tmin
