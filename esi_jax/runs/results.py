"""Folders of results. Each is replaced whole, and records what it was made from and by."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from esi_jax.runs.older_formats import UNLISTED_FILES
from esi_jax.runs.record import Record, Verdict, compare
from esi_jax.support.errors import InputError, require, some
from esi_jax.support.files import change_stamp, content_hash, read_json, reading, remove, write_json
from esi_jax.support.provenance import made_by, source_hash

FORMAT_VERSION = 4
MANIFEST = "result.json"
# New files are written into the first, which takes the second's name once they are all there.
_PARTIAL, _COMPLETE, _LOCK = ".partial", ".complete", ".lock"
Inputs = dict[str, dict[str, str]]


def read_manifest(folder: Path, name: str = MANIFEST) -> dict[str, Any]:
    """Return that of a result or a run, once any replacement that a kill cut short is done."""
    finish_replacing(folder)
    manifest = read_json(folder / name)
    with reading(folder / name):
        version = int(manifest["format_version"])
    require(
        version <= FORMAT_VERSION,
        f"{folder} has format {version}, and this release reads up to {FORMAT_VERSION}; upgrade "
        "esi-jax",
    )
    return dict(manifest)


def holds_result(folder: Path) -> bool:
    return (folder / MANIFEST).exists() or (folder / _COMPLETE).exists()


def require_output_free(folder: Path, command: str, config: Mapping[str, Any]) -> None:
    """Refuse a folder that holds anything but the results of this same command."""
    if not holds_result(folder):
        return require_empty(folder)
    old = read_manifest(folder)
    with reading(folder / MANIFEST):
        changed = compare(Record(old["config"]), Record(dict(config)), ("out", "imports")).changes
    require(
        old["command"] == command and not changed,
        f"{folder} holds different results ({some(changed, 3)}); choose another out=",
    )


def require_empty(folder: Path) -> None:
    require(not folder.is_file(), f"out={folder} is a file; name a folder")
    others = [path.name for path in folder.glob("*") if not path.name.startswith(".")]
    require(not others, f"{folder} holds other files ({some(others, 3)}); choose another out=")


def claim_output(folder: Path, command: str, config: Mapping[str, Any]) -> None:
    """For work that fills a folder with others, before it writes its own files there."""
    require_output_free(folder, command, config)
    if not holds_result(folder):
        with replacing_result(folder, command, config):
            pass


@contextmanager
def replacing_result(
    folder: Path, command: str, config: Mapping[str, Any], inputs: Inputs | None = None
) -> Iterator[Path]:
    """Yield an empty folder, whose files replace the result's all together if the block succeeds.

    Files that the user has put beside a result stay.
    """
    require_output_free(folder, command, config)
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / _LOCK):
        remove(partial := folder / _PARTIAL)
        partial.mkdir()
        try:
            yield partial
            files = {file.name: content_hash(file) for file in sorted(partial.iterdir())}
            manifest = {"format_version": FORMAT_VERSION, "command": command, "config": config}
            origin = {"made_by": made_by(), "inputs": inputs or {}, "files": files}
            write_json(partial / MANIFEST, manifest | origin)
            partial.rename(folder / _COMPLETE)
        finally:
            remove(partial)
        _move_in(folder)


def finish_replacing(folder: Path) -> None:
    if (folder / _COMPLETE).exists():
        with reading(folder), FileLock(folder / _LOCK):
            _move_in(folder)


def _move_in(folder: Path) -> None:
    """Every step can be repeated, and no old file ever lies beside a new one."""
    complete = folder / _COMPLETE
    if (complete / MANIFEST).exists():
        if (folder / MANIFEST).exists():
            listed = read_json(folder / MANIFEST).get("files")
            unlisted = [file.name for pattern in UNLISTED_FILES for file in folder.glob(pattern)]
            new = [file.name for file in complete.iterdir() if file.name != MANIFEST]
            for name in [*(unlisted if listed is None else listed), *new, MANIFEST]:
                (folder / Path(name).name).unlink(missing_ok=True)
        for file in sorted(complete.iterdir(), key=lambda file: file.name == MANIFEST):
            file.replace(folder / file.name)
    remove(complete)


def mark_inputs(files: Iterable[Path]) -> Inputs:
    """Return each file's hash and stamp. Take them before reading, so no change goes unseen."""
    return {str(x): {"stamp": change_stamp(x), "hash": content_hash(x)} for x in files}


def against_inputs(manifest: Mapping[str, Any], files: Iterable[Path]) -> Verdict:
    """Return how a result's record differs from that of these files and the present code."""
    marks = manifest.get("inputs", {})

    def hashed(path: Path) -> str:  # an untouched file is not read again
        is_untouched = marks.get(str(path), {}).get("stamp") == change_stamp(path)
        return marks[str(path)]["hash"] if is_untouched else content_hash(path)

    source = manifest.get("made_by", {}).get("source")
    then = Record({}, {name: mark["hash"] for name, mark in marks.items()}, {"esi-jax": source})
    now = Record({}, {str(x): hashed(x) for x in files if x.is_file()}, {"esi-jax": source_hash()})
    return compare(then, now)


def damaged_files(folder: Path, manifest: Mapping[str, Any]) -> list[str]:
    """Return those of its own files that are missing, or not as they were written."""
    return [
        name
        for name, written in manifest.get("files", {"report.html": None}).items()
        if not (folder / name).is_file() or written not in (None, content_hash(folder / name))
    ]


def is_current(folder: Path, files: Iterable[Path]) -> bool:
    """Return whether it holds a whole result, which this code made from these very files."""
    with suppress(InputError):
        manifest = read_manifest(folder)
        return against_inputs(manifest, files).is_same and not damaged_files(folder, manifest)
    return False
