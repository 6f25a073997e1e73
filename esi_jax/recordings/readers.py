"""Open a recording, whatever its format."""

import os
import re
from pathlib import Path
from typing import Any

import mne

from esi_jax.recordings.formats import edf, eeglab, fieldtrip
from esi_jax.recordings.formats.arrays import MATRIX_SUFFIXES, read_variables
from esi_jax.recordings.formats.bids import with_sidecars
from esi_jax.recordings.formats.matrices import read_plain
from esi_jax.recordings.formats.opened import Opened
from esi_jax.recordings.formats.vendors import read_with_mne
from esi_jax.recordings.options import MatrixOptions
from esi_jax.support.errors import require
from esi_jax.support.files import existing, reading
from esi_jax.support.memory import require_memory
from esi_jax.support.notes import Notes, caught_warnings

# MNE only warns about these, and reads what is left.
_CUT_SHORT = re.compile(r"Invalid tag|likely truncated", re.IGNORECASE)
_HEADERS = {".eeg": (".vhdr", ".ahdr"), ".dat": (".vhdr", ".lay"), ".fdt": (".set",)}
_HEADERS |= {".vmrk": (".vhdr",), ".amrk": (".ahdr",)}
_KINDS = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw


def open_recording(
    source: Any, matrix: MatrixOptions, max_gb: float | None, notes: Notes
) -> Opened:
    """From a file or MNE's objects. Continuous data stay on disk for now."""
    if not isinstance(source, str | os.PathLike):
        averages = isinstance(source, list) and all(isinstance(x, mne.Evoked) for x in source)
        require(
            isinstance(source, _KINDS) or (averages and source),
            f"expected an MNE Evoked, Epochs or Raw, or a file; got {type(source).__name__}",
        )
        matrix.refuse("with an MNE object, which has its own names and times")
        return Opened(source if averages else [source])
    path = existing(source, "recording")
    with reading(path), caught_warnings() as caught, mne.use_log_level("warning"):
        opened = _open(main_file(path), matrix, max_gb, notes)
        for message in filter(_CUT_SHORT.search, caught):
            raise EOFError(message.split(". ")[0])
    return opened


def main_file(path: Path) -> Path:
    """The file that a reader wants, when `path` is another part of the same recording."""
    if path.parent.suffix in (".ds", ".mff") and path.suffix in (".meg4", ".res4", ".bin"):
        return path.parent
    headers = [path.with_suffix(suffix) for suffix in _HEADERS.get(path.suffix.lower(), ())]
    return next(filter(Path.exists, headers), path)


def _open(path: Path, matrix: MatrixOptions, max_gb: float | None, notes: Notes) -> Opened:
    suffix, own_clock = path.suffix.lower(), f"with {path.name}, which has its own names and times"
    if suffix not in MATRIX_SUFFIXES:
        matrix.refuse(own_clock)
        if suffix in edf.SUFFIXES:
            opened = with_sidecars(path, Opened([edf.read_edf(path, max_gb, notes)]), notes)
            return opened._replace(
                instances=[edf.without_padding(opened.instances[0], path, notes)]
            )
        if suffix == ".set":  # any samples inside it are read whole, as float64
            require_memory(6 * path.stat().st_size, max_gb, path.name, "save it with a .fdt file")
        opened = eeglab.read_set(path, notes) if suffix == ".set" else Opened(read_with_mne(path))
        return with_sidecars(path, opened, notes)
    require_memory(4 * path.stat().st_size, max_gb, path.name, "split the file")
    variables = read_variables(path) if suffix == ".mat" else None
    if variables and (found := fieldtrip.recordings(variables)):
        matrix.refuse(own_clock)
        instances = [fieldtrip.to_mne(path, name, struct, notes) for name, struct in found.items()]
        require(
            len(found) == 1 or all(isinstance(x, mne.Evoked) for x in instances),
            f"{path.name} holds several recordings ({', '.join(found)}); save each on its own",
        )
        structs = list(found.values())
        return Opened(instances, fieldtrip.electrodes(structs), False, fieldtrip.start(structs[0]))
    evoked, has_unit = read_plain(path, matrix, variables, max_gb)
    return Opened([evoked], has_unit=has_unit)
