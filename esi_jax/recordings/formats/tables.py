"""Numbers in text files, as people and spreadsheets save them."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.support.errors import InputError, require

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
NAME_HEADERS = ("name", "names", "label", "labels", "channel", "channels", "ch_name", "electrode")
_INDEX_HEADERS = ("index", "idx", "id", "row", "no", "nr", "number", "sample", "samples", "#")
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Two different separators, or one used twice, show which of them groups the thousands.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<group>[ '.,])\d{3}(?:(?P=group)\d{3})*(?P<rest>[.,]\d+)?")
Row = tuple[int, list[str]]  # a line's number, and its cells


class Table(NamedTuple):
    """A block of numbers, with the header row and the column that hold names."""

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
    return (
        text.replace("\u00a0", " ")
        .replace("\u202f", " ")
        .replace("\u2212", "-")
        .strip("\x1a")
        .replace("\0", "")
    )


def read_table(path: Path) -> Table:
    """Titles, blank rows, row numbers and columns with neither name nor value are skipped.

    Empty cells are NaN, and so is a column of text other than the one that names the rows.
    """
    rows = _without_title(path, list(read_rows(path)))
    sample = [cells for _, cells in rows[1:][-50:] or rows]
    is_text = [_is_text(column) for column in zip(*sample, strict=True)]
    start = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells, is_text)), None)
    require(start is not None, f"{path} holds no table of numbers")
    above = [cells for _, cells in rows[:start]]
    # Of a title, the names and a row of units, the names have the most distinct cells.
    header = max(reversed(above), key=lambda cells: len({*cells} - {""}), default=[])
    header = header if sum(map(bool, header)) >= len(header) / 2 else []
    units = next((cells for cells in above if sum(map(bool, map(volts, cells))) > 1), None)
    below = rows[above.index(header) + 1 : start] if header else []
    body = [row for row in below if _is_blank(row[1], is_text)] + rows[start:]
    body = [row for row in body if {*row[1]} != {"-"}]  # a rule under a first row of times
    values = np.stack([_numbers(path, line, cells, is_text) for line, cells in body])
    if header and units:
        pairs = zip(header, units, strict=True)
        header = [f"{name} ({unit.strip('()[]')})" if volts(unit) else name for name, unit in pairs]
    return _label(values, header, [cells for _, cells in body], is_text)


def volts(unit: str) -> float | None:
    """What a spelling such as `µV` or `(mV)` stands for."""
    return _VOLTS.get(unit.strip("()[] ").lower().replace("µ", "u").replace("μ", "u"))


def columns_named(table: Table, names: Sequence[str]) -> Float[np.ndarray, "rows wanted"] | None:
    """The columns under these headers, in any case and with any unit such as `x (mm)` or `x_mm`."""
    decoration = r"^(pos|loc|mni)[\s_.]*|[\s_(\[]*(mm|cm|(?<=[\s_(\[])m)[)\]]?$|[\s_]"
    headers = [re.sub(decoration, "", name.lower()) for name in table.column_names or []]
    if not set(names) <= set(headers):
        return None
    return table.values[:, [headers.index(name) for name in names]]


def _without_title(path: Path, rows: list[Row]) -> list[Row]:
    """The rows from the first that has the table's width, which all later ones must have."""
    width = Counter(len(cells) for _, cells in rows[-50:][::-1]).most_common(1)[0][0]
    numeric = (
        n
        for n, (_, cells) in enumerate(rows)
        if len(cells) == width and sum(as_number(cell) is not None for cell in cells) > width / 3
    )
    start = next(numeric, len(rows) - 1)
    while start and len(rows[start - 1][1]) == width:
        start -= 1
    line, before = rows[start - 1] if start else (0, [])
    if len(before) in (width - 1, width + 1) and all(as_number(cell) is None for cell in before):
        # R gives its row names no header, and a spreadsheet may give one to an absent column.
        start -= 1
        rows[start] = (line, ["", *before] if len(before) < width else before[:width])
    for line, cells in rows[start:]:
        require(
            len(cells) == width,
            f"{path}, line {line} has {len(cells)} cells where other lines have {width}; is the "
            "file cut short?",
        )
    return rows[start:]


def _is_text(column: Sequence[str]) -> bool:
    filled = [cell for cell in column if cell.lower() not in _MISSING]
    words = sum(as_number(cell) is None and any(map(str.isalpha, cell)) for cell in filled)
    return 2 * words > len(filled)


def _is_data(cells: list[str], is_text: list[bool]) -> bool:
    numbers = [as_number(cell) for cell, text in zip(cells, is_text, strict=True) if not text]
    found = sum(x is not None and not math.isnan(x) for x in numbers)
    return found > numbers.count(None) and (is_text[0] or not _is_numbering(cells))


def _is_numbering(cells: list[str]) -> bool:
    """pandas heads unnamed columns with their numbers."""
    counted = cells[cells[0] == "" :]
    return len(counted) > 2 and counted == list(map(str, range(len(counted))))


def _is_blank(cells: list[str], is_text: list[bool]) -> bool:
    """Whether a row has a name, and every value missing."""
    numbers = [as_number(cell) for cell, text in zip(cells, is_text, strict=True) if not text]
    return any(is_text) and None not in numbers and cells[is_text.index(True)] not in ("", "-")


def _numbers(path: Path, line: int, cells: list[str], is_text: list[bool]) -> np.ndarray:
    numbers = [np.nan if text else as_number(c) for c, text in zip(cells, is_text, strict=True)]
    if None in numbers:
        bad = cells[numbers.index(None)]
        raise InputError(f"{path}, line {line}: {bad!r} is not a number; correct or remove it")
    return np.array(numbers, float)


def _label(
    values: np.ndarray, header: list[str], body: list[list[str]], is_text: list[bool]
) -> Table:
    titles = [title.lower() for title in header] or [""] * len(is_text)
    naming = [k for k, title in enumerate(titles) if title in NAME_HEADERS]
    naming += [
        k
        for k in np.flatnonzero(is_text).tolist()
        if 2 * len({cells[k] for cells in body}) > len(body)
        # Beside named channels, a column of text further on holds remarks or time stamps.
        and (k < 2 or len(is_text) < 10 or not header)
    ]
    names = [cells[naming[0]] for cells in body] if naming else None
    if names and not names[0] and not header:
        names[0] = "time"  # an empty corner beside a row of times
    keep = np.isfinite(values).any(0) | [bool(title) for title in titles]
    if not header and not names:
        # With no names, an empty column between others may be a dead channel.
        keep[np.flatnonzero(keep)[0] : np.flatnonzero(keep)[-1]] = True
    for k, title in enumerate(titles):
        counts = len(values) > 2 and (np.diff(values[1:, k]) > 0).all() and not values[1, k] % 1
        unnamed = bool(header) and (not title or title.startswith("unnamed:"))
        before_names = not header and k + 1 in naming[:1]
        if k in naming[:1] or (counts and (unnamed or before_names or title in _INDEX_HEADERS)):
            keep[k] = False
    columns = [title for title, kept in zip(header, keep, strict=False) if kept]
    return Table(
        values[:, keep], columns if columns and not _is_numbering(columns) else None, names
    )


def read_rows(path: Path) -> Iterator[Row]:
    lines = read_text(path).splitlines()
    content = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"')]
    content = [(n, line) for n, line in content if not line.startswith("```")]
    require(content, f"{path} is empty")
    sample = [re.sub(r'"[^"]*"', "", line) for _, line in content[-5:]]
    found = (mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample))
    delimiter = next(found, None)
    if delimiter == "," and re.search(r"\d,\d+ +-?\d+,\d", sample[-1]):
        delimiter = None  # decimal commas between spaces
    for number, line in content:
        if line.lower().startswith("sep="):
            continue
        line = re.sub(r"^[#% ]+(?![,;\t])", "", line)  # NumPy writes its header as a comment
        split = csv.reader([line.strip(" ")], delimiter=delimiter or " ", skipinitialspace=True)
        if cells := [cell.strip() for cell in next(split)]:
            yield number, cells


def as_number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped["group"], "").replace(",", "."))
        return np.nan if cell.lower() in _MISSING else None
