"""The trials and the marked spans of files that MNE opens as one continuous run."""

import copy
import re
import struct
from collections import defaultdict
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Bool, Int

from esi_jax.recordings.conditions import numbered
from esi_jax.support.errors import require

# BrainVision, EEGLAB and MNE mark in these words where a recording was cut or joined.
_BREAK = re.compile(r"new segment|(bad |edge )?boundary$|edge", re.IGNORECASE)
_CTF_TRIALS = struct.Struct(">i20xh2xi")  # samples a trial, trials, samples before the trigger
_CTF_OFFSET = 1288


def is_break(annotation: str) -> bool:
    return bool(_BREAK.match(annotation))


def _spans(raw: mne.io.BaseRaw, pattern: str | re.Pattern[str]) -> Int[np.ndarray, "spans 2"]:
    """The first sample, and the one after the last, of each annotation that matches."""
    marks = raw.annotations
    chosen = np.array([bool(re.match(pattern, text)) for text in marks.description], bool)
    onsets = marks.onset[chosen] - raw.first_time
    seconds = np.stack([onsets, onsets + marks.duration[chosen]], 1)
    return np.clip(np.rint(seconds * raw.info["sfreq"]), 0, raw.n_times).astype(int)


def unmarked_samples(raw: mne.io.BaseRaw) -> Bool[np.ndarray, "times"]:
    """Those outside every annotation that starts with `bad`, in any case, as in MNE."""
    good = np.ones(raw.n_times, bool)
    for start, stop in _spans(raw, "(?i)bad"):
        good[start:stop] = False
    return good


def between_marks(raw: mne.io.BaseRaw) -> Int[np.ndarray, "parts 2"]:
    """The first sample, and the one after the last, of each part with no bad span and no edge."""
    marks = _spans(raw, "(?i)bad|edge")
    marks = marks[np.argsort(marks[:, 0])]
    starts = np.r_[0, np.maximum.accumulate(marks[:, 1])]
    parts = np.column_stack([starts, np.r_[marks[:, 0], raw.n_times]])
    return parts[parts[:, 0] < parts[:, 1]]


def breaks(raw: mne.io.BaseRaw) -> Int[np.ndarray, "breaks"]:
    """The samples that do not follow on from the one before."""
    starts = _spans(raw, _BREAK)[:, 0]
    length, count, before, _ = _ctf_trials(raw)
    if before:  # CTF also stores continuous data in trials, but then with no trigger
        starts = np.append(starts, length * np.arange(count) - raw.first_samp)
    return np.unique(starts[(starts > 0) & (starts < raw.n_times)])


def with_marks(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """With the trials that a CTF folder calls bad, and every break, among its annotations.

    It shares its samples with `raw`, and so is only to be read.
    """
    marks, sfreq = raw.annotations.copy(), raw.info["sfreq"]
    if marks.orig_time is None:  # MNE adds this again
        marks.onset -= raw.first_time
    raw = copy.copy(raw).set_annotations(marks, emit_warning=False, on_missing="ignore")
    length, _, _, classes = _ctf_trials(raw)
    for trial in classes.get("bad", []):
        raw.annotations.append(trial * length / sfreq, length / sfreq, "BAD_trial")
    for start in breaks(raw):
        raw.annotations.append(raw.first_time + start / sfreq, 0, "EDGE boundary")
    return raw


def as_trials(raw: mne.io.BaseRaw) -> mne.Epochs | None:
    """The file's own trials around their time zero, if it was saved as trials that have one."""
    length, count, before, classes = _ctf_trials(raw)
    starts = length * np.arange(count) - raw.first_samp
    if "average" in classes:  # the other trials hold its spread
        starts = starts[classes["average"]]
    elif before <= 0:
        zeros, starts = _spans(raw, "(?i)time 0")[:, 0], np.append(0, breaks(raw))
        lengths = np.diff(starts, append=raw.n_times)
        if len(zeros) != len(starts) or np.ptp(lengths) or np.ptp(zeros - starts):
            return None
        length, before = lengths[0], zeros[0]
    good = unmarked_samples(raw)
    whole = [s for s in starts if s >= 0 and good[s : s + length].sum() == length]
    require(whole, "every trial of the recording is marked bad or cut short")
    zeros = np.array(whole) + before
    codes, names = numbered(_names_at(raw, zeros))
    events = np.column_stack([zeros + raw.first_samp, 0 * zeros, codes])
    tmin, tmax = np.array([-before, length - 1 - before]) / raw.info["sfreq"]
    return mne.Epochs(raw, events, names, tmin, tmax, None, proj=False, reject_by_annotation=False)


def is_event(description: str) -> bool:
    """Of the experiment, unlike a bad span, a break or the mark of a trial's time zero."""
    return not (is_break(description) or re.match("(?i)bad|time 0", description))


def _names_at(raw: mne.io.BaseRaw, zeros: Int[np.ndarray, "trials"]) -> list[str]:
    """Of each trial: the events at its time zero, as tags."""
    marks = zip(_spans(raw, "")[:, 0], map(str, raw.annotations.description), strict=True)
    at_sample = defaultdict(set)
    for sample, text in marks:
        if is_event(text):
            at_sample[sample].add(text)
    return ["/".join(sorted(at_sample[zero])) or "trial" for zero in zeros]


def _ctf_trials(raw: mne.io.BaseRaw) -> tuple[int, int, int, dict[str, Any]]:
    """The header's three numbers and the trials of each class, which MNE's reader leaves out."""
    samples = Path(raw.filenames[0] or "")
    header = samples.with_suffix(".res4") if samples.suffix == ".meg4" else None
    if not header or not header.exists():
        return 0, 0, 0, {}
    content = header.read_bytes()
    length, count, before = _CTF_TRIALS.unpack_from(content, _CTF_OFFSET)
    ratio = raw.info["sfreq"] / struct.unpack_from(">d", content, _CTF_OFFSET + 8)[0]
    listing, classes = header.with_name("ClassFile.cls"), dict[str, Any]()
    for block in listing.read_text("latin-1").split("CLASSGROUPID")[1:] if listing.exists() else []:
        name = re.search(r"NAME:\s*(\S+)", block)
        trials = [int(number) for number in block.partition("TRIAL NUMBER")[2].split()]
        if name and trials:
            key = "bad" if name[1].lower().startswith("bad") else name[1].lower()
            classes[key] = [*classes.get(key, []), *trials]
    return round(length * ratio), count, round(before * ratio), classes
