"""Text files in any encoding, and their lines as cells."""

import codecs
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from esi_jax.support.errors import require

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class Rows:
    """A sequence of `Row`. Lines are split when asked for, as cells take ten times their memory.

    Attributes:
        numbers: Of the lines that are rows, from 1.
        mended: By their numbers, the cells of lines that are to be read otherwise.
    """

    lines: list[str]
    numbers: list[int]
    delimiter: str
    mended: dict[int, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Row]:
        return map(self._row, self.numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.numbers[index]
        return replace(self, numbers=chosen) if isinstance(index, slice) else self._row(chosen)

    def _row(self, number: int) -> Row:
        line = _bare(self.lines[number - 1])
        split = csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)
        return number, self.mended.get(number) or [cell.strip() for cell in next(split)]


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
    del content
    return (
        text.replace("\u00a0", " ")
        .replace("\u202f", " ")
        .replace("\u2212", "-")
        .strip("\x1a")
        .replace("\0", "")
    )


def read_rows(path: Path) -> Rows:
    lines = read_text(path).splitlines()
    numbers = [
        n for n, line in enumerate(lines, 1) if line.strip(' \t,;"') and not line.startswith("```")
    ]
    require(numbers, f"{path} is empty")
    sample = [re.sub(r'"[^"]*"', "", lines[n - 1]) for n in numbers[-5:]]
    found = (mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample))
    delimiter = next(found, " ")
    if delimiter == "," and re.search(r"\d,\d+ +-?\d+,\d", sample[-1]):
        delimiter = " "  # decimal commas between spaces
    numbers = [n for n in numbers if lines[n - 1][:4].lower() != "sep=" and _bare(lines[n - 1])]
    return Rows(lines, numbers, delimiter)


def _bare(line: str) -> str:
    """NumPy writes its header as a comment."""
    return re.sub(r"^[#% ]+(?![,;\t])", "", line).strip(" ")
