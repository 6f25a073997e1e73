"""Numbers in text files, as people and spreadsheets save them."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.recordings.formats.text import Rows, read_rows
from esi_jax.support.errors import InputError, require

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
NAME_HEADERS = ("name", "names", "label", "labels", "channel", "channels", "ch_name", "electrode")
_INDEX_HEADERS = ("index", "idx", "id", "row", "no", "nr", "number", "sample", "samples", "#")
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
# Two different separators, or one used twice, show which of them groups the thousands.
_GROUPED = re.compile(r"[-+]?\d{1,3}(?P<group>[ '.,])\d{3}(?:(?P=group)\d{3})*(?P<rest>[.,]\d+)?")
SAMPLED = 50  # rows, by which the columns are judged


class Table(NamedTuple):
    """A block of numbers, with the header row and the column that hold names."""

    values: Float[np.ndarray, "rows columns"]
    column_names: list[str] | None
    row_names: list[str] | None


def read_table(path: Path) -> Table:
    """Titles, blank rows, row numbers and columns with neither name nor value are skipped.

    Empty cells are NaN, and so is a column of text other than the one that names the rows.
    """
    rows = _without_title(path, read_rows(path))
    is_text = _text_columns(rows[1:][-SAMPLED:] or rows)
    start = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells, is_text)), None)
    require(start is not None, f"{path} holds no table of numbers")
    above = [cells for _, cells in rows[:start]]
    # Of a title, the names and a row of units, the names have the most distinct cells.
    header: list[str] = max(reversed(above), key=lambda cells: len({*cells} - {""}), default=[])
    header = header if sum(map(bool, header)) >= len(header) / 2 else []
    units = next((cells for cells in above if sum(map(bool, map(volts, cells))) > 1), None)
    below = rows[above.index(header) + 1 : start] if header else rows[:0]
    blank = [row for row in below if _is_blank(row[1], is_text)]
    if header and units:
        pairs = zip(header, units, strict=True)
        header = [f"{name} ({unit.strip('()[]')})" if volts(unit) else name for name, unit in pairs]
    named = [k for k, title in enumerate(header) if title.lower() in NAME_HEADERS]
    texts: dict[int, list[str]] = {k: [] for k in [*named, *np.flatnonzero(is_text).tolist()]}
    values, count = np.empty((len(blank) + len(rows[start:]), len(is_text))), 0
    for line, cells in itertools.chain(blank, rows[start:]):
        _require_width(path, line, cells, len(is_text))
        if cells.count("-") < len(cells):  # else a rule under a first row of times
            values[count], count = _numbers(path, line, cells, is_text), count + 1
            for k, column in texts.items():
                column.append(cells[k])
    del rows, below  # the file's text, before its numbers are copied
    return _label(values[:count], header, texts, is_text)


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


def _without_title(path: Path, rows: Rows) -> Rows:
    """The rows from the first that has the table's width, which all later ones must have."""
    width = Counter(len(cells) for _, cells in rows[-SAMPLED:][::-1]).most_common(1)[0][0]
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
        rows.mended[line] = ["", *before] if len(before) < width else before[:width]
    for line, cells in itertools.chain(rows[start:][:SAMPLED], rows[start:][-SAMPLED:]):
        _require_width(path, line, cells, width)
    return rows[start:]


def _require_width(path: Path, line: int, cells: list[str], width: int) -> None:
    if len(cells) != width:
        raise InputError(
            f"{path}, line {line} has {len(cells)} cells where other lines have {width}; is the "
            "file cut short?"
        )


def _text_columns(rows: Rows) -> list[bool]:
    """Those in which most of the filled cells are words."""
    lead = np.zeros(len(rows[0][1]), int)
    for _, cells in rows:
        is_word = [as_number(cell) is None and any(map(str.isalpha, cell)) for cell in cells]
        lead += 2 * np.array(is_word) - [cell.lower() not in _MISSING for cell in cells]
    return (lead > 0).tolist()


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
    with suppress(ValueError):
        if not any(is_text):
            return np.array(cells, float)
    numbers = [np.nan if text else as_number(c) for c, text in zip(cells, is_text, strict=True)]
    if None in numbers:
        bad = cells[numbers.index(None)]
        raise InputError(f"{path}, line {line}: {bad!r} is not a number; correct or remove it")
    return np.array(numbers, float)


def _label(
    values: np.ndarray, header: list[str], texts: dict[int, list[str]], is_text: list[bool]
) -> Table:
    titles = [title.lower() for title in header] or [""] * len(is_text)
    naming = [k for k, title in enumerate(titles) if title in NAME_HEADERS]
    naming += [
        k
        for k in np.flatnonzero(is_text).tolist()
        if 2 * len(set(texts[k])) > len(values)
        # Beside named channels, a column of text further on holds remarks or time stamps.
        and (k < 2 or len(is_text) < 10 or not header)
    ]
    names = texts[naming[0]] if naming else None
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
    values = values if keep.all() else values[:, keep]
    return Table(values, columns if columns and not _is_numbering(columns) else None, names)


def as_number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped["group"], "").replace(",", "."))
        return np.nan if cell.lower() in _MISSING else None
