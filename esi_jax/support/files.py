"""Reading with clear errors, writes that a kill cannot leave half done, and hashes."""

import hashlib
import json
import os
import re
import shutil
import threading
import traceback
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from esi_jax.support.errors import InputError, require

Arrays = Mapping[str, Any]
# Python's words for a missing module, and MNE's two.
_ABSENT_READER = re.compile(
    r"No module named '(\w+)|the module ([\w-]+).* is needed|The ([\w-]+) package.* is required"
)
_DAMAGE = (EOFError, zlib.error, zipfile.BadZipFile)
_PLAIN = (
    FileNotFoundError,
    PermissionError,
    IsADirectoryError,
    json.JSONDecodeError,
    yaml.YAMLError,
)
_SLIPS = (TypeError, AttributeError, LookupError, AssertionError)
_OF_A_FORMAT = {"mne", "mne_bids", "nibabel", "esi_jax"}  # whose own errors speak of the file


def existing(path: str | os.PathLike[str], role: str) -> Path:
    """`path` made absolute, or an error that says which input is missing."""
    found = Path(path).expanduser().absolute()
    require(found.exists(), f"{role} not found: {found}")
    return found


def absent_package(error: Exception) -> str | None:
    """The optional package that a reader failed for lack of."""
    match = _ABSENT_READER.search(str(error))
    return next(filter(None, match.groups())) if match else None


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into one line that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # readers fail in as many ways as files can be broken
        if package := absent_package(error):
            raise InputError(
                f"reading {path} needs the package {package}: pip install {package}"
            ) from error
        raise InputError(f"cannot read {path}{_cause(error)}") from error


def _cause(error: Exception) -> str:
    """Only what is known: a reader's slip in its own code says nothing about the file."""
    # Some readers paste a traceback into their message.
    said = " ".join(re.sub(r'(?m)^\s*File ".*\n(\s{2,}.*\n)*', "", str(error)).split())[:300]
    if isinstance(error, _DAMAGE):
        return f", which is truncated or damaged: {said}"
    if isinstance(error, _PLAIN):
        return f": {said}"
    unknown = ", which is truncated or in a layout that its reader does not know"
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_meant = (last.line or "").startswith("raise") and not isinstance(error, _SLIPS)
    return (
        f"{unknown}: {said}"
        if is_meant and _OF_A_FORMAT & set(Path(last.filename).parts)
        else unknown
    )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    scratch = path.with_name(f".partial-{os.getpid()}-{threading.get_native_id()}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(readable(text), encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    with reading(path):
        return json.loads(path.read_text(encoding="utf-8"))


def write_arrays(path: Path, arrays: Arrays) -> None:
    with replacing(path) as scratch:
        np.savez(scratch, allow_pickle=False, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def fingerprint(*parts: Any) -> str:
    """A short hash of numbers, names and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        array = np.asarray(part)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:16]


def readable(text: str) -> str:
    """With those bytes of a file's name that are not UTF-8 shown as Latin-1."""
    return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)


def files_under(path: Path) -> list[Path]:
    """A file itself, or all those in a folder that are not hidden."""
    found = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
    return [file for file in found if file.is_file()]


def names_file(value: Any) -> bool:
    """Return whether a config's value is the name of a file or a folder, or a list with one."""
    if isinstance(value, list | tuple):
        return any(map(names_file, value))
    # Unlike Path's, these take any text.
    return isinstance(value, str) and os.path.exists(os.path.expanduser(value))  # noqa: PTH110, PTH111


def content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def change_stamp(path: Path) -> str:
    """Differs after any write, copy or move, also one that keeps the modification time."""
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"


def remove(path: Path) -> None:
    """A file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
