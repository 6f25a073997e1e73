"""The vendors' formats, for each of which MNE has a reader."""

import re
from pathlib import Path
from typing import Any

import mne

from esi_jax.recordings.formats.arrays import MATRIX_SUFFIXES
from esi_jax.recordings.formats.fif import read_fif
from esi_jax.support.errors import InputError, require, some
from esi_jax.support.files import absent_package

# `mne.io.read_raw` tries these suffixes' readers in turn, and hides why each failed.
_RIVAL_READERS = {
    ".dat": ("read_raw_curry", "read_raw_bci2k"),
    ".bin": ("read_raw_artemis123", "read_raw_fil"),
}


def read_with_mne(path: Path) -> list[Any]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".fif":
        return read_fif(path)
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
    if samples := _samples_of_4d(path):
        config, shape = samples.with_name("config"), samples.with_name("hs_file")
        return [mne.io.read_raw_bti(samples, config, shape if shape.exists() else None)]
    try:
        return [mne.io.read_raw(path)]
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
        raise InputError(
            f"{path.name} is in no known format; give one that mne.io.read_raw opens, a matrix "
            f"({', '.join(MATRIX_SUFFIXES)}) or, in Python, MNE's object"
        ) from None


def _samples_of_4d(path: Path) -> Path | None:
    """From that file itself, or from the run's folder, as BIDS has it."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    found = [
        x for x in files if re.match(r"h?[ce],rf|0$", x.name) and x.with_name("config").exists()
    ]
    found = [x for x in found if not x.name.endswith((".m4d", ".xyz"))]
    require(len(found) < 2, f"{path.name} holds {some([x.name for x in found])}; name one of them")
    return next(iter(found), None)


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
