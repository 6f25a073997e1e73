"""CSV files that spreadsheets open safely, and in which names stay text."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from esi_jax.support.files import readable, reading, replacing

# What a spreadsheet would run as a formula, after any apostrophes of the text's own.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-((0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?|inf)")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """With a column for each key of any row."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerows([map(_cell, columns)] if rows else [])
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)


def read_csv(path: Path) -> list[dict[str, Any]]:
    """Every cell as the text that `write_csv` was given."""
    with reading(path), path.open(newline="", encoding="utf-8") as file:
        return [{_text(k): _text(x) for k, x in row.items()} for row in csv.DictReader(file)]


def _cell(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return f"{value:.9g}"
    if not isinstance(value, str):
        return value
    is_formula = _FORMULA.match(value) and not _NEGATIVE_NUMBER.fullmatch(value)
    return "'" * bool(is_formula) + readable(value)


def _text(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell
