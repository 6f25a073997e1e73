"""The per-user cache. A damaged entry is made again, and a cache that cannot be written is read."""

import atexit
import functools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import platformdirs
from filelock import FileLock

from esi_jax.support.files import (
    Arrays,
    content_hash,
    files_under,
    read_arrays,
    remove,
    write_arrays,
)

CONTENTS = ".contents.json"


def cache_root() -> Path:
    """`$ESI_JAX_CACHE`, or the platform's cache folder for this user. It may not exist yet."""
    root = Path(os.environ.get("ESI_JAX_CACHE") or platformdirs.user_cache_dir("esi-jax"))
    return root.expanduser().absolute()


def cache_folder() -> Path:
    folder = cache_root() / "v2"  # raise the number when a cached computation changes its result
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def cached_arrays(name: str, compute: Callable[[], Arrays]) -> dict[str, np.ndarray]:
    """Compute arrays once for each user. Jobs that start together wait for the first."""
    path = cache_folder() / f"{name}.npz"
    if arrays := _whole_arrays(path):
        return arrays
    with _locked(path):
        if arrays := _whole_arrays(path):
            return arrays
        arrays = {key: np.asarray(value) for key, value in compute().items()}
        with suppress(OSError):
            remove(path)
            write_arrays(path, arrays)
    return arrays


def cached_folder(name: str, write: Callable[[Path], None]) -> Path:
    """The folder that `write` fills; a temporary one, if the cache cannot take it."""
    try:
        return _filled(cache_folder() / name, write)
    except OSError:
        return _filled(temporary_folder() / name, write)


def _filled(folder: Path, write: Callable[[Path], None]) -> Path:
    if _is_whole(folder):
        return folder
    with _locked(folder):
        if not _is_whole(folder):
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                (new := Path(scratch, folder.name)).mkdir()
                write(new)
                files = {file.relative_to(new).as_posix(): _mark(file) for file in files_under(new)}
                (new / CONTENTS).write_text(json.dumps(files))
                remove(folder)
                new.rename(folder)
    return folder


def _whole_arrays(path: Path) -> dict[str, np.ndarray] | None:
    with suppress(Exception):  # the archive's checksums fail in as many ways as it can be damaged
        return read_arrays(path)
    return None


def _is_whole(folder: Path) -> bool:
    try:
        files = json.loads((folder / CONTENTS).read_text())
        return bool(files) and all(_mark(folder / name) == mark for name, mark in files.items())
    except (OSError, ValueError, AttributeError):
        return False


def _mark(file: Path) -> str:
    return str(file.readlink()) if file.is_symlink() else content_hash(file)


@contextmanager
def _locked(entry: Path) -> Iterator[None]:
    """Without a lock, as in a read-only cache, jobs at worst do the same work twice."""
    with ExitStack() as stack:
        if os.access(entry.parent, os.W_OK):
            with suppress(OSError):
                stack.enter_context(FileLock(entry.with_name(f"{entry.name}.lock")))
        yield


@functools.cache
def temporary_folder() -> Path:
    """One for the process, which goes when that ends."""
    folder = tempfile.mkdtemp(prefix="esi-jax-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
