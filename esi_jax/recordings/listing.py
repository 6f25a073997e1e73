"""The files that a list, a pattern or a BIDS root stands for, and the conditions in each."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from esi_jax.recordings.conditions import without_weights
from esi_jax.recordings.readers import Opened, main_file
from esi_jax.recordings.single_trials import is_continuous
from esi_jax.recordings.trials import as_trials, is_break
from esi_jax.recordings.triggers import find_triggers
from esi_jax.support.errors import require
from esi_jax.support.files import readable

# Beside the recordings of a BIDS dataset, and named like them.
_NO_RECORDING = re.compile(
    r"\.(json|tsv)$|split-0*([2-9]|[1-9]\d+)_|^sub-emptyroom_"
    r"|_task-noise_(.*_)?meg(\.|$)|_acq-calibration_meg\.dat$|_acq-crosstalk_meg\.fif$"
)


def is_several(recording: Any) -> bool:
    if isinstance(recording, list):
        return True
    path = Path(str(recording)).expanduser()
    return _is_bids_root(path) if path.exists() else _is_pattern(_split(path)[1])


def named_files(
    recording: str | Sequence[str], known: Mapping[str, Path] | None = None
) -> dict[str, Path]:
    """Return the files under short names that differ. A missing one stays, to fail in its turn.

    The files in `known` keep their names there, and no other file takes one of those.
    """
    entries, known = recording if isinstance(recording, list) else [recording], known or {}
    found = (file for entry in entries for file in _files(Path(str(entry)).expanduser().absolute()))
    files = list(dict.fromkeys(main_file(Path(os.path.normpath(file))) for file in found))
    names = {file: name for name, file in known.items()}
    new = [file for file in files if file not in names]
    root = os.path.commonpath([file.parent for file in [*files, *names]])
    whole = [readable("_".join(file.relative_to(root).parts)) for file in new]
    numbered = [f"{n}_{name}" for n, name in enumerate(whole, len(known) + 1)]
    choices = ([stem(readable(file.name)) for file in new], list(map(stem, whole)), whole)
    chosen = next((choice for choice in choices if _all_differ([*known, *choice])), numbered)
    names |= dict(zip(new, chosen, strict=True))
    return {names[file]: file for file in files}


def stem(name: str) -> str:
    """Return a file's name without its suffix, or the ending by which MNE or BIDS tell its kind."""
    return re.sub(r"([-_](ave|epo|raw|eeg|meg))?\.\w+(\.gz)?$", "", name) or name


def conditions_in(opened: Opened) -> list[str]:
    """Return the names of the averages, of the kinds of epoch, or of the kinds of event."""
    first = opened.instances[0]
    if isinstance(first, mne.Evoked):
        names = without_weights([str(evoked.comment or "") for evoked in opened.instances])
        require(
            len(set(names)) == len(names),
            "several averages have one name; list their positions, as in conditions=[0,1]",
        )
        return names
    with mne.use_log_level("error"):
        if not is_continuous(opened):
            epochs: Any = first if isinstance(first, mne.BaseEpochs) else as_trials(first)
            return list(epochs.event_id)
        marks = sorted(map(str, set(first.annotations.description)))
        names = [x for x in marks if not (x.lower().startswith("bad") or is_break(x))]
        names = names or list(map(str, np.unique(find_triggers(first)[:, 1])))
    require(names, "the recording has no events to take conditions from")
    return names


def _all_differ(names: Sequence[str]) -> bool:
    return len({name.casefold() for name in names}) == len(names)


def _split(path: Path) -> tuple[Path, Path]:
    """Return the deepest folder that exists, whose brackets are part of its name, and the rest."""
    folder = next((folder for folder in path.parents if folder.is_dir()), Path(path.anchor))
    return folder, path.relative_to(folder)


def _is_pattern(path: Path) -> bool:
    return any(sign in str(path) for sign in "*?[")


def _is_bids_root(path: Path) -> bool:
    return (path / "dataset_description.json").exists() or any(
        folder.is_dir() and folder.suffix not in (".ds", ".mff") for folder in path.glob("sub-*")
    )


def _files(entry: Path) -> Iterable[Path]:
    folder, rest = _split(entry)
    if _is_bids_root(entry):
        kinds = [f"sub-*/**/{kind}/sub-*_{kind}*" for kind in ("eeg", "meg")]
        files = [file for pattern in kinds for file in entry.glob(pattern)]
    elif not entry.exists() and _is_pattern(rest):
        files = [folder / x for x in glob.glob(str(rest), root_dir=folder, recursive=True)]  # noqa: PTH207
    else:
        return [entry]
    files = [f for f in files if not (f.name.startswith("sub-") and _NO_RECORDING.search(f.name))]
    require(files, f"found no EEG or MEG recording in {entry}")
    return sorted(files)
