"""Numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.errors import InputError, require

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Two different separators, or one used twice, show which of them groups the thousands.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<group>[ '.,])\d{3}(?:(?P=group)\d{3})*(?P<rest>[.,]\d+)?")


class Table(NamedTuple):
    """A block of numbers, with the header row and the first column if they hold names."""

    values: Float[np.ndarray, "rows columns"]
    column_names: list[str] | None
    row_names: list[str] | None


def read_text(path: Path) -> str:
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content.startswith(b"\0") else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and on the letters of electrode names.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\u00a0", " ").replace("\u202f", " ").replace("\u2212", "-").rstrip("\x1a")


def read_table(path: Path) -> Table:
    """Titles, comments and blank rows are skipped. Empty cells and columns of text are NaN."""
    header: list[str] = []
    names: list[str] = []
    rows: list[np.ndarray] = []
    for line, cells in _rows(path):
        first = _number(cells[0])
        rest = [_number(cell) for cell in cells[1:]]
        if not rows:
            numbers = sum(x is not None and not math.isnan(x) for x in rest or [first])
            if numbers <= rest.count(None):
                # Of a title, the names and a row of units, the names have the most distinct cells.
                header = cells if len({*cells} - {""}) >= len({*header} - {""}) else header
                continue
            remarks = {k for k, x in enumerate(rest) if x is None and cells[k + 1][0].isalpha()}
        if len(rows) == 1 and {*cells} == {"-"}:  # a rule under a first row of times
            continue
        rest = [np.nan if k in remarks else x for k, x in enumerate(rest)]
        if None in rest:
            bad = cells[1 + rest.index(None)]
            raise InputError(f"{path}, line {line}: {bad!r} is not a number; correct or remove it")
        if rows and len(cells) != len(rows[0]):
            if len(rows) > 1 or len(cells) < len(rows[0]) or not names[0]:
                raise InputError(
                    f"{path}, line {line} has {len(cells)} cells where earlier lines have "
                    f"{len(rows[0])}; is the file cut short?"
                )
            names, rows = [], []  # the first was a title with a number in it
        names.append(cells[0] if first is None else "")
        rows.append(np.array([np.nan if first is None else first, *rest]))
    require(rows, f"{path} holds no table of numbers")
    return _label(path, np.stack(rows), header, names)


def _label(path: Path, values: np.ndarray, header: list[str], names: list[str]) -> Table:
    if not any(header[1:]) and len(values) > 1 and not names[0] and all(names[1:]):
        names[0] = "time" if not header else header[0]  # an empty corner beside a row of times
    named = all(names)
    require(
        named or not any(names),
        f"{path} mixes text ({next(filter(None, names), '')!r}) with numbers in its first column",
    )
    width = values.shape[1]
    header = [""] * named + header if len(header) == width - 1 and named else header
    columns = header if len(header) == width and sum(map(bool, header)) > width // 2 else None
    keep = np.arange(width) >= named
    keep &= np.isfinite(values).any(0) | (np.array([bool(c) for c in columns]) if columns else True)
    keep[-1] &= np.isfinite(values[:, -1]).any() or bool(columns and columns[-1])
    columns = columns and [name for name, kept in zip(columns, keep, strict=True) if kept]
    return Table(values[:, keep], columns, names if named else None)


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    lines = read_text(path).splitlines()
    content = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"')]
    require(content, f"{path} is empty")
    sample = [re.sub(r'"[^"]*"', "", line) for _, line in content[-5:]]
    found = (mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample))
    delimiter = next(found, None)
    if delimiter == "," and re.search(r"\d,\d+ +-?\d+,\d", sample[-1]):
        delimiter = None  # decimal commas between spaces
    for number, line in content:
        if line.lower().startswith("sep="):
            continue
        line = line.lstrip("#% ")  # NumPy writes its header as a comment
        split = csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
        if cells := [cell.strip() for cell in next(split)]:
            yield number, cells


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped["group"], "").replace(",", "."))
        return np.nan if cell.lower() in _MISSING else None
