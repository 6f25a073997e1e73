"""Result folders of `localize` and `evaluate`, and CSV files that spreadsheets open safely."""

import csv
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from esi_jax.errors import require, some
from esi_jax.files import reading, replacing, write_json
from esi_jax.specs import changed_keys

FORMAT_VERSION = 2
MANIFEST = "result.json"


def require_output_free(folder: Path, command: str, config: Mapping[str, Any]) -> None:
    """Refuse a folder that holds anything but the results of this same command."""
    if (folder / MANIFEST).exists():
        with reading(folder / MANIFEST):
            old = json.loads((folder / MANIFEST).read_text())
            changed = changed_keys(old["config"], config, ("out", "imports"))
        require(
            old["command"] == command and not changed,
            f"{folder} holds different results ({some(changed, 3)}); choose another out=",
        )
    else:
        require_empty(folder)


def is_current(folder: Path) -> bool:
    """Whether it holds finished results of this format. Format 1 defined some scores otherwise."""
    if not all((folder / name).exists() for name in (MANIFEST, "report.html")):
        return False
    with reading(folder / MANIFEST):
        return bool(json.loads((folder / MANIFEST).read_text())["format_version"] >= FORMAT_VERSION)


def require_empty(folder: Path) -> None:
    require(not folder.is_file(), f"out={folder} is a file; name a folder")
    others = [path.name for path in folder.glob("*") if not path.name.startswith(".")]
    require(not others, f"{folder} holds other files ({some(others, 3)}); choose another out=")


def claim_output(folder: Path, command: str, config: Mapping[str, Any]) -> None:
    require_output_free(folder, command, config)
    folder.mkdir(parents=True, exist_ok=True)
    if not is_current(folder):  # an old page must not pass for the end of this work
        (folder / "report.html").unlink(missing_ok=True)
    write_json(
        folder / MANIFEST, {"format_version": FORMAT_VERSION, "command": command, "config": config}
    )


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerows([[_cell(name) for name in rows[0]]] if rows else [])
        writer.writerows([_cell(value) for value in row.values()] for row in rows)


def read_csv(path: Path) -> list[dict[str, Any]]:
    with reading(path), path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _cell(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return f"{value:.9g}"
    if not (isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))):
        return value
    try:
        return _cell(float(value))
    except ValueError:
        return "'" + value  # a spreadsheet would run it as a formula
