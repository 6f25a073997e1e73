"""Recordings in a BIDS dataset, whose sidecars mark channels, events and electrode positions."""

import glob
import json
import re
from pathlib import Path
from typing import Any

import mne

from esi_jax.recordings.formats.tables import read_text
from esi_jax.recordings.sensors.electrodes import Electrodes, read_electrodes
from esi_jax.support.cache import temporary_folder
from esi_jax.support.files import fingerprint
from esi_jax.support.notes import Notes

_NAME = re.compile(r"(?P<entities>sub-[^_]+(?:_[^_.]+)*)_(?P<datatype>eeg|meg)(\.\w+)*")
_SIDECARS = ("channels", "events", "electrodes", "coordsystem", "markers", "headshape", "scans")


def with_sidecars(path: Path, plain: Any, notes: Notes) -> tuple[Any, Electrodes | None]:
    """The recording at `path` as its dataset describes it; `plain` is the file read alone."""
    if not (name := _NAME.fullmatch(path.name)):
        return plain, None
    in_dataset = path.parent.name == name["datatype"] and path.parents[1].name[:4] in (
        "sub-",
        "ses-",
    )
    if not in_dataset or not isinstance(plain, mne.io.BaseRaw | mne.BaseEpochs):
        beside = sorted(file.name for file in path.parent.glob(f"{name['entities']}_*.tsv"))
        if beside:
            notes.warn(
                f"Did not read {', '.join(beside)}, as {path.name} is not a raw file in a BIDS "
                f"folder (sub-*/{name['datatype']}/). Move it there, or give bads= and electrodes=."
            )
        return plain, None
    import mne_bids  # takes a second

    where = mne_bids.get_bids_path_from_fname(_without_wildcards(path), check=False)

    def sidecar(suffix: str, extension: str) -> Path | None:
        found = where.find_matching_sidecar(suffix, extension, on_error="ignore")
        return Path(found) if found else None

    about = sidecar(name["datatype"], ".json")
    epoched = about and json.loads(read_text(about)).get("RecordingType") == "epoched"
    as_epochs = isinstance(plain, mne.BaseEpochs) or (epoched and path.suffix != ".ds")
    read = mne_bids.read_epochs_bids if as_epochs else mne_bids.read_raw_bids
    instance = read(where, on_ch_mismatch="reorder")
    # mne-bids lets the sidecars replace the file's own marks; both count here.
    instance.info["bads"] = sorted({*instance.info["bads"], *plain.info["bads"]})
    if not as_epochs:
        _keep_marks(plain, instance)
    notes.add("Read the BIDS sidecars.")
    # With several, each is the same cap in another space.
    subject = "_".join(re.findall(r"(?:sub|ses)-[^_]+", name["entities"]))
    several = sorted(path.parent.glob(f"{subject}_*electrodes.tsv"))
    table = sidecar("electrodes", ".tsv") or next(iter(several), None)
    return instance, read_electrodes(table) if table and _has_numbers(table) else None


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


def _keep_marks(plain: mne.io.BaseRaw, described: mne.io.BaseRaw) -> None:
    for mark in plain.annotations:
        if mark["description"].lower().startswith(("bad", "edge")):
            onset = mark["onset"] - plain.first_time + described.first_time
            described.annotations.append(onset, mark["duration"], mark["description"])
