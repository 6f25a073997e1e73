"""Open a recording, whatever its format."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import mne

from esi_jax.errors import InputError, require
from esi_jax.files import absent_package, existing, reading
from esi_jax.notes import Notes
from esi_jax.recordings import fieldtrip
from esi_jax.recordings.arrays import MATRIX_SUFFIXES, read_variables
from esi_jax.recordings.bids import with_sidecars
from esi_jax.recordings.electrodes import Electrodes
from esi_jax.recordings.matrices import read_plain
from esi_jax.recordings.options import MatrixOptions, require_memory

# MNE only warns about these, and reads what is left.
_CUT_SHORT = re.compile(r"does not match the file size|Invalid tag|likely truncated", re.IGNORECASE)
# `mne.io.read_raw` tries these suffixes' readers in turn, and hides why each failed.
_RIVAL_READERS = {
    ".dat": ("read_raw_curry", "read_raw_bci2k"),
    ".bin": ("read_raw_artemis123", "read_raw_fil"),
}
_HEADERS = {".eeg": (".vhdr", ".ahdr"), ".dat": (".vhdr", ".lay"), ".fdt": (".set",)}
_HEADERS |= {".vmrk": (".vhdr",), ".amrk": (".ahdr",)}
_KINDS = mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw


class Opened(NamedTuple):
    """A recording as it was stored.

    Attributes:
        instances: One `Raw` or `Epochs`, or `Evoked` ones to choose from by their comments.
        electrodes: Positions that came with it, but which MNE's object does not hold.
        has_unit: Whether the EEG is known to be in volts.
    """

    instances: list[Any]
    electrodes: Electrodes | None = None
    has_unit: bool = True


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
    with (
        reading(path),
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("warning"),
    ):
        warnings.simplefilter("always")
        opened = _open(main_file(path), matrix, max_gb, notes)
        for warning in caught:
            if _CUT_SHORT.search(str(warning.message)):
                raise EOFError(str(warning.message).split(". ")[0])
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
        first, *others = _read_with_mne(path)
        first, electrodes = with_sidecars(path, first, notes)
        return Opened([first, *others], electrodes)
    require_memory(4 * path.stat().st_size, max_gb, path.name, "split the file")
    variables = read_variables(path) if suffix == ".mat" else None
    if variables and (found := fieldtrip.recordings(variables)):
        matrix.refuse(own_clock)
        instances = [fieldtrip.to_mne(path, name, struct) for name, struct in found.items()]
        require(
            len(found) == 1 or all(isinstance(x, mne.Evoked) for x in instances),
            f"{path.name} holds several recordings ({', '.join(found)}); save each on its own",
        )
        return Opened(instances, fieldtrip.electrodes(list(found.values())), has_unit=False)
    evoked, has_unit = read_plain(path, matrix, variables, max_gb)
    return Opened([evoked], has_unit=has_unit)


def _read_with_mne(path: Path) -> list[Any]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".fif":
        return _read_fif(path)
    if suffix in _RIVAL_READERS:
        return [_first_to_read(path, _RIVAL_READERS[suffix])]
    if suffix == ".cnt":  # two vendors use it, and ANT's reader crashes on Neuroscan's files
        with path.open("rb") as file:
            is_ant = file.read(4) in (b"RIFF", b"RF64")
        return [mne.io.read_raw_ant(path) if is_ant else mne.io.read_raw_cnt(path)]
    if suffix in (".avr", ".mul"):
        return [mne.read_evoked_besa(path)]
    if suffix == ".raw":
        return [mne.io.read_raw_egi(path)]
    if suffix == ".mff" and _is_averaged_mff(path):
        return list(mne.read_evokeds_mff(path))
    if re.match(r"h?[ce],rf", path.name) and path.with_name("config").exists():  # 4D's
        shape = path.with_name("hs_file")
        return [
            mne.io.read_raw_bti(path, path.with_name("config"), shape if shape.exists() else None)
        ]
    try:
        return [mne.io.read_raw(path)]
    except TypeError:
        if suffix != ".set":
            raise
        return [mne.read_epochs_eeglab(path)]  # the same suffix serves epochs
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
        raise InputError(
            f"{path.name} is in no known format; give one that mne.io.read_raw opens, a matrix "
            f"({', '.join(MATRIX_SUFFIXES)}) or, in Python, MNE's object"
        ) from None


def _is_averaged_mff(path: Path) -> bool:
    categories = path / "categories.xml"
    return categories.exists() and "<name>Average</name>" in categories.read_text("utf-8")


def _first_to_read(path: Path, readers: tuple[str, ...]) -> mne.io.BaseRaw:
    """If none can, raise the error of one that lacks a package, or else of the first."""
    errors: list[Exception] = []
    for reader in readers:
        try:
            return getattr(mne.io, reader)(path)
        except Exception as error:  # readers fail in as many ways as files can be broken
            errors.append(error)
    raise next(filter(absent_package, errors), errors[0])


def _read_fif(path: Path) -> list[Any]:
    """Users' names need not end as MNE's do, so each kind is tried in turn."""
    mne.io.read_info(path)
    with suppress(ValueError):
        return [mne.io.read_raw_fif(path, allow_maxshield="yes")]
    with suppress(ValueError):
        return [mne.read_epochs(path, proj=False, preload=False)]
    stored = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
    averages = [evoked for evoked in stored if evoked.kind == "average"]
    require(averages, f"{path.name} holds no raw data, epochs or averages")
    return averages
