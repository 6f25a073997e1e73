"""A failed job leaves a note beside its folder, which may be missing or hold another run."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from esi_jax.support.errors import one_line
from esi_jax.support.files import reading, write_json

SUFFIX = ".failed.json"


@contextmanager
def noting_failure(folder: Path, overrides: Sequence[str]) -> Iterator[None]:
    note = folder.with_name(folder.name + SUFFIX)
    note.unlink(missing_ok=True)
    try:
        yield
    except Exception as error:
        with suppress(OSError):  # a full disk must not hide the error itself
            write_json(note, {"overrides": list(overrides), "error": one_line(error)})
        raise


def read_failures(sweep: Path) -> dict[str, dict[str, Any]]:
    """Return the `overrides` and the `error` of each failed job, by its folder in the sweep."""
    failures = {}
    for note in sweep.rglob(f"*{SUFFIX}"):
        with reading(note):
            failures[note.relative_to(sweep).as_posix().removesuffix(SUFFIX)] = json.loads(
                note.read_text()
            )
    return failures
