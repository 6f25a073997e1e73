"""One experiment as each program would save it."""

import json
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from scipy.io import savemat

NAMES = mne.channels.make_standard_montage("biosemi16").ch_names
RATE, BEFORE, LENGTH = 100, 20, 71  # of the default epoch


class Experiment(NamedTuple):
    """`data` are in µV and run end to end, with a pause before the sample `resumes`.

    They end within a second, and the sample `spoilt` is marked bad.
    """

    data: np.ndarray
    onsets: np.ndarray
    codes: np.ndarray
    resumes: int
    pause_s: int
    spoilt: int

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        onsets = 30 + np.cumsum(rng.integers(25, 45, 40))  # so epochs hold their neighbours
        length = RATE * (onsets[-1] // RATE) + rng.integers(5, 90)
        onsets = onsets[onsets < length - 5]
        data = rng.normal(0, 10, (len(NAMES), length)).round(2)
        codes = rng.choice([1, 2, 3], len(onsets))
        spoilt = rng.choice(onsets[codes == 1][1:-2]) + 5
        return cls(data, onsets, codes, RATE * rng.integers(3, 9), rng.integers(1, 5), spoilt)

    @property
    def whole(self):
        starts = self.onsets - BEFORE
        is_broken = (starts < self.resumes) & (self.resumes < starts + LENGTH)
        return np.flatnonzero(~is_broken & (starts + LENGTH <= self.data.shape[1]))

    @property
    def trials(self):
        return np.array([self.data[:, x - BEFORE :][:, :LENGTH] for x in self.onsets[self.whole]])

    @property
    def rejected(self):
        offsets = self.spoilt - self.onsets[self.whole] + BEFORE
        return (offsets >= 0) & (offsets < LENGTH)

    def marks(self, boundary="BAD boundary"):
        rows = [(x / RATE, 0, str(code)) for x, code in zip(self.onsets, self.codes, strict=True)]
        rows += [(self.spoilt / RATE, 1 / RATE, "BAD_blink")]
        return rows + [(self.resumes / RATE, 0, boundary)] * bool(boundary)


def fif(one, folder):
    """With bits that rise and fall a sample apart, under a status bit that is always high."""
    line = np.zeros(one.data.shape[1], int)
    for onset, code in zip(one.onsets, one.codes, strict=True):
        line[onset : onset + 5] = [code & 1 or code, code, code, code, code & 2]
    info = mne.create_info([*NAMES, "STI101"], RATE, ["eeg"] * len(NAMES) + ["stim"])
    raw = mne.io.RawArray(np.vstack([1e-6 * one.data, line | 0x8000]), info)
    raw.set_annotations(mne.Annotations(*zip(*one.marks("EDGE boundary")[-2:], strict=True)))
    raw.save(folder / "x-raw.fif")
    return folder / "x-raw.fif", {"events": 1}


def edf_file(path, data, marks, start_of=lambda record: record, stated=None):
    def cells(width, *values):
        return b"".join(str(value).ljust(width).encode() for value in values)

    def each(width, eeg, notes):
        return cells(width, *[eeg] * len(NAMES), notes)

    size, count = 3 if path.suffix == ".bdf" else 2, -(-data.shape[1] // RATE)
    kind, digits = path.suffix[1:].upper(), np.rint(100 * data).astype("<i4")
    digits = np.pad(digits, ((0, 0), (0, count * RATE - data.shape[1])))
    content = (b"\xffBIOSEMI" if size == 3 else cells(8, 0)) + cells(80, "X X X X", "Startdate X")
    content += cells(8, "01.01.20", "00.00.00", 256 * (len(NAMES) + 2)) + cells(44, f"{kind}+D")
    content += cells(8, stated or count, 1) + cells(4, len(NAMES) + 1)
    content += cells(16, *NAMES, f"{kind} Annotations") + each(80, "", "") + each(8, "uV", "")
    content += each(8, -327.68, -1) + each(8, 327.67, 1) + each(8, -32768, -32768)
    content += each(8, 32767, 32767) + each(80, "", "") + each(8, RATE, 100) + each(32, "", "")
    for record, part in enumerate(np.split(digits, count, 1)):
        notes = f"+{start_of(record)}\x14\x14\0"
        for onset, length, text in (mark for mark in marks if int(mark[0]) == record):
            notes += f"+{start_of(record) + onset % 1:.2f}\x15{length}\x14{text}\x14\0"
        content += np.ascontiguousarray(part).view("u1").reshape(-1, 4)[:, :size].tobytes()
        content += notes.encode("latin-1").ljust(100 * size, b"\0")
    path.write_bytes(content)
    return path


def edf(one, folder, name="x.edf", stated=None):
    def start_of(record):
        return record + one.pause_s * (record >= one.resumes // RATE)

    return edf_file(folder / name, one.data, one.marks(None), start_of, stated), {"events": 1}


def bdf(one, folder):
    return edf(one, folder, "x.bdf", stated=-1)


def _bids_folder(folder, **about):
    (place := folder / "sub-01" / "eeg").mkdir(parents=True)
    (folder / "dataset_description.json").write_text("{}")
    (folder / "task-x_eeg.json").write_text(json.dumps(about))
    return place


def _events_table(place, marks):
    rows = ["onset\tduration\ttrial_type", *("\t".join(map(str, mark)) for mark in marks)]
    (place / "sub-01_task-x_events.tsv").write_text("\n".join(rows) + "\n")


def bids_with_pauses(one, folder):
    place = _bids_folder(folder, RecordingType="discontinuous")
    late = [(t + one.pause_s * (t >= one.resumes / RATE), *rest) for t, *rest in one.marks(None)]
    _events_table(place, late)
    return edf(one._replace(codes=0 * one.codes), place, "sub-01_task-x_eeg.edf")


def _brainvision_file(path, data, markers):
    data.T.astype("<f4").tofile(path.with_suffix(".eeg"))
    lines = [f"Mk{n}={kind},{text},{at + 1},1,0" for n, (kind, text, at) in enumerate(markers, 1)]
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.stem}.eeg\n"
    path.with_suffix(".vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n"
        + "\n".join(lines)
    )
    path.write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={path.stem}.vmrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(NAMES)}\n"
        f"SamplingInterval={10**6 // RATE}\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\n" + "".join(f"Ch{n}={x},,1,µV\n" for n, x in enumerate(NAMES, 1)),
        encoding="utf-8",
    )
    return path


def brainvision(one, folder):
    markers = [("New Segment", "", 0), ("New Segment", "", one.resumes)]
    markers += [
        ("Stimulus", f"S{code:3}", x) for x, code in zip(one.onsets, one.codes, strict=True)
    ]
    markers += [("Bad Interval", "", one.spoilt)]
    return _brainvision_file(folder / "x.vhdr", one.data, markers), {"events": "S1"}


def _in_trials(one):
    """The trial, the sample within it and the code of every event that each trial holds."""
    for trial, zero in enumerate(one.onsets[one.whole]):
        for offset, code in zip(one.onsets - zero + BEFORE, one.codes, strict=True):
            if 0 <= offset < LENGTH:
                yield trial, offset, code


def brainvision_segments(one, folder):
    starts = LENGTH * np.arange(len(one.whole))
    markers = [x for at in starts for x in (("New Segment", "", at), ("Time 0", "", at + BEFORE))]
    markers += [("Stimulus", f"S{code:3}", starts[n] + at) for n, at, code in _in_trials(one)]
    markers += [("Bad Interval", "", at + 3) for at in starts[one.rejected]]
    return _brainvision_file(folder / "x.vhdr", np.hstack(one.trials), markers), {"condition": "S1"}


def bids_epochs(one, folder):
    place = _bids_folder(folder, RecordingType="epoched", EpochLength=LENGTH / RATE)
    marks = [((n * LENGTH + at) / RATE, 0, code) for n, at, code in _in_trials(one)]
    marks += [((n * LENGTH + 3) / RATE, 0.01, "BAD_blink") for n in np.flatnonzero(one.rejected)]
    _events_table(place, marks)
    path = _brainvision_file(place / "sub-01_task-x_eeg.vhdr", np.hstack(one.trials), [])
    return path, {"condition": 1}


def structs(rows, *fields):
    return np.array(rows, [(name, object) for name in fields])


def eeglab_file(path, data, start=0.0, events=(), **more):
    fields = {"data": data, "nbchan": len(NAMES), "pnts": data.shape[1], "srate": float(RATE)}
    fields |= {"trials": data[0, 0].size, "xmin": start, "xmax": start + (data.shape[1] - 1) / RATE}
    fields |= {"chanlocs": structs([(name,) for name in NAMES], "labels")}
    fields |= {"event": structs(list(events), "type", "latency", "duration") if events else []}
    savemat(path, fields | more, appendmat=False)
    return path


def eeglab(one, folder):
    marks = one.marks("boundary")
    events = [(text, RATE * t + 1 - 0.5 * (text == "boundary"), RATE * n) for t, n, text in marks]
    return eeglab_file(folder / "x.set", one.data, 0.0, events), {"events": 1}


def eeglab_epochs(one, folder):
    events = [(float(code), n * LENGTH + at + 1.0, 0) for n, at, code in _in_trials(one)]
    data, reject = np.moveaxis(one.trials, 0, 2), {"rejthresh": 1.0 * one.rejected, "rejmanual": []}
    path = eeglab_file(folder / "x.set", data, -BEFORE / RATE, events, reject=reject)
    return path, {"condition": 1}


def fieldtrip_file(path, **fields):
    savemat(path, {"data": {"label": np.array(NAMES, object), **fields}})
    return Path(path)


def fieldtrip(one, folder):
    trials, times = np.empty((2, len(one.whole)), object)
    trials[:], times[:] = list(one.trials), [(np.arange(LENGTH) - BEFORE) / RATE] * len(trials)
    about = {"sampleinfo": one.onsets[one.whole, None] - BEFORE + [1, LENGTH]}
    about |= {
        "cfg": {"artfctdef": {"visual": {"artifact": [[one.spoilt + 1] * 2]}, "reject": "none"}}
    }
    about |= {"trialinfo": 1.0 * one.codes[one.whole, None]}
    return fieldtrip_file(folder / "x.mat", trial=trials, time=times, **about), {"condition": 1}


ALL = [
    *(fif, edf, bdf, brainvision, brainvision_segments, eeglab, eeglab_epochs, fieldtrip),
    *(bids_with_pauses, bids_epochs),
]
