"""Writes that a kill cannot leave half done, and the per-user cache."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import platformdirs
from filelock import FileLock

from esi_jax.errors import InputError, require

Arrays = Mapping[str, Any]
# Python's words for a missing module, and MNE's two.
_ABSENT_READER = re.compile(
    r"No module named '(\w+)|the module ([\w-]+).* is needed|The ([\w-]+) package.* is required"
)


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
        # Some readers paste a traceback into their message.
        cause = " ".join(re.sub(r'(?m)^\s*File ".*\n(\s{2,}.*\n)*', "", str(error)).split())
        cause = cause[:300] or type(error).__name__
        if package := absent_package(error):
            raise InputError(
                f"reading {path} needs the package {package}: pip install {package}"
            ) from error
        raise InputError(
            f"cannot read {path}, which is truncated, damaged or not what its name says: {cause}"
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds."""
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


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


def cache_root() -> Path:
    """`$ESI_JAX_CACHE`, or the platform's cache folder for this user. It may not exist yet."""
    root = Path(os.environ.get("ESI_JAX_CACHE") or platformdirs.user_cache_dir("esi-jax"))
    return root.expanduser().absolute()


def cache_folder() -> Path:
    folder = cache_root() / "v2"  # raise the number when a cached computation changes its result
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached_arrays(name: str, compute: Callable[[], Arrays]) -> dict[str, np.ndarray]:
    """Compute arrays once per user. Jobs that start together wait for the first."""
    path = cache_folder() / f"{name}.npz"
    with FileLock(path.with_suffix(".lock")):
        try:
            return read_arrays(path)
        except (OSError, BadZipFile, EOFError, ValueError):
            write_arrays(path, compute())
            return read_arrays(path)
