"""What MNE's reader of EDF and BDF leaves out: pauses, padding, and whether the file is whole."""

import re
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.support.errors import require
from esi_jax.support.memory import require_memory
from esi_jax.support.notes import Notes

SUFFIXES = (".edf", ".bdf")
LEAST_PADDING = 3  # samples; fewer may be equal by chance


class Header(NamedTuple):
    """`stated` is −1 if the recorder did not know the number of records, and `held` is that.

    With `is_resampled`, most channels are slower than the fastest, to whose rate MNE brings them.
    """

    size: int
    stated: int
    held: int
    seconds: float
    is_discontinuous: bool
    record_bytes: int
    annotations: slice | None
    is_resampled: bool


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        fixed = file.read(256)
        count = int(_number(fixed[252:]))
        signals = file.read(256 * count)
    if len(signals) < 256 * count:
        raise EOFError("it ends inside its header")
    lengths = [_number(signals[216 * count + 8 * n :][:8]) for n in range(count)]
    ends = np.cumsum([0, *lengths]).astype(int) * (3 if fixed[0] == 255 else 2)
    notes = [n for n in range(count) if signals[16 * n + 1 :].startswith(b"DF Annotations")]
    size, annotations = 256 * (count + 1), slice(*ends[notes[0] :][:2]) if notes else None
    numbers = (int(_number(fixed[236:244])), (path.stat().st_size - size) // ends[-1])
    rates = np.delete(lengths, notes)
    is_resampled = bool(rates.size and np.median(rates) < rates.max())
    seconds, has_pauses = _number(fixed[244:252]), fixed[195:197] == b"+D"
    return Header(size, *numbers, seconds, has_pauses, ends[-1], annotations, is_resampled)


def _number(field: bytes) -> float:
    return float(field.partition(b"\0")[0].replace(b",", b"."))


def read_edf(path: Path, max_gb: float | None, notes: Notes) -> mne.io.BaseRaw:
    """With each record at its own time."""
    header = read_header(path)
    if header.held < header.stated:
        raise EOFError(f"it holds {header.held} of its {header.stated} records")
    read = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    try:
        raw, encoding = read(path), "utf8"
    except Exception as error:  # a bare one, for annotations that break the standard's UTF-8
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        raw, encoding = read(path, encoding="latin1"), "latin1"
    if header.is_resampled:  # each stretch that was read by itself would ring at its ends
        size = 8 * 2 * len(raw.ch_names) * raw.n_times
        require_memory(size, max_gb, f"{path.name}, with its mixed rates,", "split the file")
        raw.load_data()
    if not (header.is_discontinuous and header.annotations):
        return raw
    sfreq, length = raw.info["sfreq"], raw.n_times // header.held
    starts = np.rint(sfreq * _record_times(path, header)).astype(int)
    gaps = np.diff(starts) - length
    require(gaps.min(initial=0) >= -1, f"the records of {path.name} overlap in time, or go back")
    if gaps.max(initial=0) <= 1:
        return raw
    shape = (len(raw.ch_names), starts[-1] + length)
    require_memory(8 * np.prod(shape), max_gb, f"{path.name} with its pauses", "split the file")
    data, pauses = np.zeros(shape), np.flatnonzero(gaps > 1)
    is_trigger = np.array(raw.get_channel_types()) == "stim"
    marks = mne.read_annotations(path, encoding=encoding)
    for first, last in zip(np.r_[0, pauses + 1], np.r_[pauses + 1, len(starts)], strict=True):
        part = raw.get_data(start=first * length, stop=last * length)[:, : shape[1] - starts[first]]
        end = starts[first] + part.shape[1]
        data[:, starts[first] : end] = part
        if last < len(starts):
            data[is_trigger, end : starts[last]] = part[is_trigger, -1:]
            marks.append(end / sfreq, (starts[last] - end) / sfreq, "BAD_ACQ_SKIP")
            marks.append(starts[last] / sfreq, 0, "EDGE boundary")
    notes.add(f"The recording pauses {len(pauses)} time(s), for {gaps.sum() / sfreq:.4g} s in all.")
    return mne.io.RawArray(data, raw.info).set_annotations(marks)


def _record_times(path: Path, header: Header) -> Float[np.ndarray, "records"]:
    """From the first one's start. Each record's annotations begin with its own."""
    records = np.memmap(path, np.uint8, "r", header.size, (header.held, header.record_bytes))
    found = [re.match(rb"[+-][\d.]+", row.tobytes()) for row in records[:, header.annotations]]
    require(all(found), f"{path.name} has pauses (EDF+D), but not every record says when it begins")
    times = np.array([float(match[0]) for match in found if match])
    return times - times[0]


def without_padding(raw: mne.io.BaseRaw, path: Path, notes: Notes) -> mne.io.BaseRaw:
    """A writer fills up the last record with one value in each channel."""
    length = min(round(read_header(path).seconds * raw.info["sfreq"]), raw.n_times)
    rows = [row for row, kind in enumerate(raw.get_channel_types()) if kind != "stim"]
    if not (rows and length):
        return raw
    last = raw.get_data(rows, raw.n_times - length)
    # Channels at a lower rate are resampled, and so are not flat.
    changes = np.flatnonzero((last != last[:, -1:]).mean(0) > 0.5)
    if not changes.size or (padding := length - 1 - changes[-1]) < LEAST_PADDING:
        return raw
    notes.add(f"Left out {padding} samples that only fill up the file's last record.")
    return raw.crop(tmax=raw.times[-1 - padding])
