"""Every file that goes into a result, by which a later call knows whether it still holds."""

import glob
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import mne

from esi_jax.recordings.formats.arrays import find_field, read_variables
from esi_jax.recordings.formats.bids import sidecars_of
from esi_jax.recordings.readers import main_file
from esi_jax.support.files import files_under
from esi_jax.support.notes import caught_warnings

# Of a FreeSurfer subject, whose folder holds gigabytes besides.
_OF_A_SUBJECT = ("surf/?h.white", "surf/?h.sphere*", "bem/*.surf", "label/*.annot")
_NAMED_IN_HEADER = re.compile(rb"(?im)^\s*(?:DataFile|MarkerFile|File)\s*=\s*(.+?)\s*$")


def recording_files(recording: str | Path, namesakes: bool = True) -> list[Path]:
    """Return the file, its parts, its BIDS sidecars and any `namesakes` with another ending."""
    path = main_file(Path(recording).expanduser().absolute())
    parts = [path, *sidecars_of(path)]
    if path.is_file():
        parts += [
            x for x in path.parent.glob(f"{glob.escape(path.stem)}.*") if namesakes and x.is_file()
        ]
        with suppress(Exception):  # a file that cannot be read fails in its turn, with the cause
            parts += _parts_named_by(path)
    return [file for part in parts for file in files_under(part)]


def option_files(options: Mapping[str, Any], namesakes: bool = True) -> list[Path]:
    """Return the files that the options of a recording and a head name, or stand for."""
    files = recording_files(options["recording"], namesakes) if options.get("recording") else []
    pairs = ((k, one) for k, x in options.items() for one in (x if isinstance(x, list) else [x]))
    for key, value in pairs:
        if not isinstance(value, str) or key in ("recording", "out"):
            continue
        with suppress(OSError, RuntimeError):  # text that is too long for a path, or ~nobody
            path = Path(value).expanduser().absolute()
            if key.endswith(("subject", "true_heads")) and path.is_dir():
                files += subject_files(path)
            elif key.endswith(("noise.recorded", ".recordings")) and path.exists():
                files += recording_files(path, namesakes)
            elif path.is_file():
                files += [path, *_companions(path)]
    return files


def subject_files(folder: Path) -> list[Path]:
    return [file for pattern in _OF_A_SUBJECT for file in sorted(folder.glob(pattern))]


def _companions(path: Path) -> Iterable[Path]:
    """Return an atlas's other hemisphere, and the frame of a BIDS table of electrodes."""
    if path.suffix == ".annot":
        return path.parent.glob(f"?h{glob.escape(path.name[2:])}")
    return path.parent.glob("*coordsystem.json") if path.name.endswith("electrodes.tsv") else []


def _parts_named_by(path: Path) -> list[Path]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".vhdr", ".ahdr", ".lay"):
        names = _NAMED_IN_HEADER.findall(path.read_bytes())
        return [
            path.parent / x.decode(code, "replace") for x in names for code in ("utf-8", "latin-1")
        ]
    if suffix == ".set":
        name = find_field(read_variables(path), ["data"])
        return [path.parent / name] if isinstance(name, str) else []
    if suffix == ".fif":  # the later parts of a split file
        numbered = path.parent.glob(f"{glob.escape(path.name.partition('.fif')[0])}-[0-9]*.fif*")
        with suppress(ValueError), caught_warnings():
            return list(mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error").filenames)
        return list(numbered)
    return [path.with_name("config"), path.with_name("hs_file")] if ",rf" in path.name else []
