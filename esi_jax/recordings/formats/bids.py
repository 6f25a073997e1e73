"""Recordings in a BIDS dataset, whose sidecars mark channels, events and electrode positions."""

import csv
import glob
import itertools
import json
import re
from pathlib import Path
from typing import Any

import mne
import numpy as np

from esi_jax.recordings.formats.opened import Opened
from esi_jax.recordings.formats.text import read_text
from esi_jax.recordings.sensors.electrodes import read_electrodes, recorded_electrodes
from esi_jax.recordings.trials import as_trials, is_event
from esi_jax.support.cache import temporary_folder
from esi_jax.support.errors import require
from esi_jax.support.files import fingerprint
from esi_jax.support.notes import Notes

_NAME = re.compile(r"(?P<entities>sub-[^_]+(?:_[^_.]+)*)_(?P<datatype>eeg|meg)(\.\w+)*")
_CONTINUOUS_ALONE = (".edf", ".bdf", ".vhdr", ".set")  # formats that hold trials end to end
_SIDECARS = ("channels", "events", "electrodes", "coordsystem", "markers", "headshape", "scans")


def with_sidecars(path: Path, opened: Opened, notes: Notes) -> Opened:
    """The recording at `path` as its dataset describes it; `opened` is the file read alone."""
    if not (name := _NAME.fullmatch(path.name)):
        return opened
    plain, datatype = opened.instances[0], name["datatype"]
    if path.parent.name != datatype or not path.parents[1].name.startswith(("sub-", "ses-")):
        beside = sorted(file.name for file in path.parent.glob(f"{name['entities']}_*.tsv"))
        if beside:
            notes.warn(
                f"Did not read {', '.join(beside)}, as {path.name} is not a raw file in a BIDS "
                f"folder (sub-*/{datatype}/). Move it there, or give bads= and electrodes=."
            )
        return opened
    import mne_bids  # takes a second

    about: dict[str, Any] = {}
    for file in _applying(path, f"{datatype}.json"):
        about |= json.loads(read_text(file))
    is_raw = isinstance(plain, mne.io.BaseRaw)
    is_epoched = about.get("RecordingType") == "epoched" and path.suffix in _CONTINUOUS_ALONE
    electrodes = opened.electrodes or recorded_electrodes(plain.info)
    # mne-bids opens the file anew, and so would lose the times and the trials that were mended.
    if is_raw and plain.filenames[0] and path.suffix and not is_epoched:
        where = mne_bids.get_bids_path_from_fname(_without_wildcards(path), check=False)
        instances = [mne_bids.read_raw_bids(where, on_ch_mismatch="reorder")]
        instances[0].info["bads"] = sorted({*instances[0].info["bads"], *plain.info["bads"]})
        _keep_marks(plain.annotations, plain.first_time, instances[0])
    else:
        instances = opened.instances
        for table, instance in itertools.product(_applying(path, "channels.tsv")[-1:], instances):
            _mark_channels(instance, table)
        for table in _applying(path, "events.tsv")[-1:] if is_raw else []:
            events, own = mne_bids.events_file_to_annotation_kwargs(table), plain.annotations.copy()
            columns = (events[key] for key in ("onset", "duration", "description"))
            plain.set_annotations(mne.Annotations(*columns))
            _keep_marks(own, plain.first_time, plain)
        if is_raw and is_epoched:
            _mark_trials(plain, about.get("EpochLength"), path, notes)
    notes.add("Read the BIDS sidecars.")
    tables = [table for table in _applying(path, "electrodes.tsv") if _has_numbers(table)]
    return opened._replace(
        instances=instances, electrodes=read_electrodes(tables[-1]) if tables else electrodes
    )


def _applying(path: Path, ending: str) -> list[Path]:
    """The sidecars whose entities are all among the recording's, the most specific last.

    Electrodes add a `space`, and one run's may serve another task if it is the only such table.
    """

    def entities(file: Path) -> set[str]:
        return {x for x in file.name.split("_")[:-1] if not x.startswith("space-")}

    own, found = (
        entities(path),
        [x for x in sidecars_of(path) if f"_{x.name}".endswith(f"_{ending}")],
    )
    chosen = [file for file in found if entities(file) <= own]
    if not chosen and len({frozenset(entities(file)) for file in found}) == 1:
        chosen = [x for x in found if all(one.startswith("task-") for one in entities(x) - own)]
    # Of the same cap in several spaces, the first by name, which is usually the measured one.
    return sorted(chosen, key=lambda file: (-len(file.parts), -len(entities(file))))[::-1]


def _mark_channels(instance: Any, table: Path) -> None:
    types = dict(zip(instance.ch_names, instance.get_channel_types(), strict=True))
    for row in csv.DictReader(read_text(table).splitlines(), delimiter="\t"):
        name, kind = row.get("name", ""), (row.get("type") or "n/a").upper()
        if name in types and (row.get("status") or "").lower() == "bad":
            instance.info["bads"] = sorted({*instance.info["bads"], name})
        if types.get(name) == "eeg" and kind not in ("EEG", "N/A"):
            other = "stim" if kind == "TRIG" else "misc"
            instance.set_channel_types({name: other}, on_unit_change="ignore")


def _mark_trials(raw: mne.io.BaseRaw, seconds: Any, path: Path, notes: Notes) -> None:
    """Unless the file does so itself: time zero is where every epoch has an event."""
    if as_trials(raw) is not None:
        return
    require(
        isinstance(seconds, int | float) and 0 < seconds <= raw.duration,
        f"the sidecar of {path.name} calls it epoched, so it must give an EpochLength in seconds",
    )
    sfreq, marks = raw.info["sfreq"], raw.annotations
    length = round(seconds * sfreq)
    starts = np.arange(0, raw.n_times - length + 1, length)
    raw.crop(tmax=raw.times[starts[-1] + length - 1])
    onsets = marks.onset[[is_event(x) for x in marks.description]]
    offsets, counts = np.unique(np.unique(np.rint(onsets * sfreq)) % length, return_counts=True)
    shared = offsets[counts >= len(starts)]
    zero = next(iter(shared[shared > 0]), 0)
    if not zero or len(shared[shared > 0]) > 1:
        notes.warn(
            f"{path.name} does not say where its epochs' time zero is. Times count from "
            f"{zero / sfreq:.4g} s into each; give baseline= and window= on that clock."
        )
    raw.annotations.append(starts / sfreq, 0, "New Segment")
    raw.annotations.append((starts + zero) / sfreq, 0, "Time 0")


def sidecars_of(path: Path) -> list[Path]:
    """Every file of its dataset that may describe this recording, inherited ones too."""
    if not (name := _NAME.fullmatch(path.name)):
        return []
    own = set(name["entities"].split("_"))

    def applies(file: Path) -> bool:
        *entities, suffix = file.name.partition(".")[0].split("_")
        if suffix in ("electrodes", "coordsystem"):  # these serve any task, and add a space
            entities = [entity for entity in entities if entity.startswith(("sub-", "ses-"))]
        return suffix in (name["datatype"], *_SIDECARS) and own >= set(entities)

    folders = path.parents[: path.parents.index(_root(path)) + 1]
    return [file for folder in folders for file in sorted(folder.glob("*.*")) if applies(file)]


def _root(path: Path) -> Path:
    """The dataset's; outside one, the file's own folder."""
    subjects = [folder for folder in path.parents[1:3] if folder.name.startswith("sub-")]
    return subjects[0].parent if subjects else path.parent


def _without_wildcards(path: Path) -> Path:
    """mne-bids reads brackets in a dataset's path as a pattern, and then misses its sidecars."""
    root = _root(path)
    if glob.escape(str(root)) == str(root):
        return path
    link = temporary_folder() / fingerprint(str(root))
    if not link.is_symlink():
        link.symlink_to(root, target_is_directory=True)
    return link / path.relative_to(root)


def _has_numbers(table: Path) -> bool:
    return bool(re.search(r"\t-?\d", read_text(table)))


def _keep_marks(own: mne.Annotations, first_time: float, described: mne.io.BaseRaw) -> None:
    """The events of the sidecar replace the file's, but its bad spans, breaks and zeros stay."""
    there = described.annotations
    known = set(zip((there.onset - described.first_time).round(5), there.description, strict=True))
    for mark in own:
        onset, text = mark["onset"] - first_time, mark["description"]
        if not is_event(text) and (round(onset, 5), text) not in known:
            there.append(onset + described.first_time, mark["duration"], text)
