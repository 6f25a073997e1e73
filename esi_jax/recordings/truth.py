"""A table of recordings, with where each one's source is known or expected to lie."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from esi_jax.recordings.formats.tables import as_number
from esi_jax.recordings.formats.text import read_rows
from esi_jax.support.errors import InputError, require, some, suggestion
from esi_jax.support.files import existing, reading
from esi_jax.support.notes import announce

_FILES = ("forward", "noise_cov", "source_positions", "regions", "subject", "trans", "bem")
_FILES_OR_NAMES = ("electrodes", "channels", "forward_channels")
_INTERVALS = ("window", "epoch", "band", "baseline")
_NUMBERS = ("sfreq", "tmin")
_WORDS = ("condition", "events", "picks", "unit", "electrode_frame", "bads")
OPTIONS = (*_FILES, *_FILES_OR_NAMES, *_INTERVALS, *_NUMBERS, *_WORDS)
_HEAD, _MRI = ("head_x", "head_y", "head_z"), ("x", "y", "z")
_LIMITS = tuple(f"{axis}_{end}" for end in ("min", "max") for axis in _MRI)
_KNOWN = ("file", "mni", *_HEAD, *_MRI, *_LIMITS, *OPTIONS)
_BLANK = ("", "n/a", "na", "nan", "#n/a")


@dataclass(frozen=True)
class Entry:
    """One row.

    Attributes:
        options: For `analyze`.
        frame: The key of a peak that `positions` are compared with.
        positions: In mm. The nearest counts.
        box: The lowest and the highest corner of where the peak should lie, in the MRI's frame.
        labels: What the result repeats: the file, the condition, and the user's own columns.
    """

    recording: Any
    options: dict[str, Any]
    frame: str
    positions: Float[np.ndarray, "places 3"]
    box: Float[np.ndarray, "2 3"] | None
    labels: dict[str, Any]


def read_truth(table: Any, folder: Path = Path()) -> list[Entry]:
    """From a text file, whose paths start in its own folder, or from rows in memory."""
    name = "the table"
    if isinstance(table, str | os.PathLike):
        path = existing(table, "the table of recordings")
        table, folder, name = _rows_of(path), path.parent, str(path)
    elif isinstance(table, pd.DataFrame):
        table = table.to_dict("records")
    require(
        isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table),
        f"table must be a file, a data frame or a list of dicts, got {type(table).__name__}",
    )
    require(table, f"{name} lists no recording")
    columns = dict.fromkeys(str(key) for row in table for key in row if _key(key) not in _KNOWN)
    hints = {column: suggestion(_key(column), _KNOWN) for column in columns}
    announce(f"The column {key!r} of {name} is only copied{x}" for key, x in hints.items() if x)
    entries = []
    for number, row in enumerate(table, 1):
        try:
            entries.append(_entry(row, folder))
        except InputError as error:
            raise InputError(f"recording {number} of {name}: {error}") from error
    return entries


def _rows_of(path: Path) -> list[dict[str, str]]:
    with reading(path):
        rows = list(read_rows(path))
    # Any lines above the header are a title.
    starts = [n for n, (_, cells) in enumerate(rows) if "file" in map(_key, cells)]
    require(
        starts, f"{path} has no header with a column named file; it begins with {rows[0][1][:4]}"
    )
    (_, header), *lines = rows[starts[0] :]
    twice = [name for name in header if name and list(map(_key, header)).count(_key(name)) > 1]
    require(not twice, f"{path} has more than one column named {some(twice[:1])}")
    for number, cells in lines:
        require(
            not any(cells[len(header) :]),
            f"line {number} of {path} has more cells than the header; quote those that hold a "
            "separator",
        )
    return [{k: x for k, x in zip(header, cells, strict=False) if k} for _, cells in lines]


def _key(column: Any) -> str:
    return re.sub(r"[ -]", "_", str(column).strip().lower())


def _entry(row: Mapping[str, Any], folder: Path) -> Entry:
    cells = {_key(key): value for key, value in row.items() if not _is_blank(value)}
    require("file" in cells, "it has nothing in a column named file")
    options = {key: _option(key, cells[key], folder) for key in OPTIONS if key in cells}
    frame, positions = _positions(cells, options)
    box = None
    if any(key in cells for key in _LIMITS):
        ends = zip(_LIMITS, np.repeat([-np.inf, np.inf], 3), strict=True)
        box = np.reshape([_number(key, cells.get(key, end)) for key, end in ends], (2, 3))
    require(
        len(positions) or box is not None,
        "it has no position; give head_x, head_y and head_z, or mni, or limits such as y_max",
    )
    recording = _file("file", cells["file"], folder)
    shown = cells["file"] if isinstance(recording, Path) else getattr(recording, "comment", "")
    labels = {"file": str(shown)} | {k: options[k] for k in ("condition", "events") if k in options}
    labels |= {key: value for key, value in row.items() if _key(key) not in _KNOWN}
    return Entry(recording, options, frame, positions, box, labels)


def _positions(cells: Mapping[str, Any], options: Mapping[str, Any]) -> tuple[str, np.ndarray]:
    """The head frame comes first, since it needs no match between two brains."""
    for frame, axes in (("position_head_mm", _HEAD), ("position_mm", _MRI)):
        if any(axis in cells for axis in axes):
            require(all(axis in cells for axis in axes), f"it needs all of {', '.join(axes)}")
            return frame, np.array([[_number(axis, cells[axis]) for axis in axes]])
    require(
        "mni" not in cells or not {"forward", "subject"} & set(options),
        "mni is for the template; with a head of your own give x, y and z in its MRI's frame",
    )
    numbers = [_number("mni", x) for x in _parts("mni", cells.get("mni", []), 3)]
    require(len(numbers) % 3 == 0, f"mni must hold x, y and z of each place, got {numbers}")
    return "position_mm", np.reshape(numbers, (-1, 3))


def _option(key: str, value: Any, folder: Path) -> Any:
    if key in _FILES or (key in _FILES_OR_NAMES and (folder / str(value)[:250]).exists()):
        return _file(key, value, folder)
    if key in _NUMBERS:
        return _number(key, value)
    if not isinstance(value, str):
        return value
    if key in _INTERVALS:
        ends = [None if x.lower() in ("none", "null") else x for x in _parts(key, value, 2)]
        return False if value.lower() == "false" else [x and _number(key, x) for x in ends]
    is_list = key == "events" and value[:1] + value[-1:] == "[]"
    if is_list or key in ("bads", "channels", "forward_channels"):
        return [name.strip(" '\"") for name in re.split("[,;]", value.strip("[]"))]
    return value


def _file(key: str, value: Any, folder: Path) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    return existing(folder / Path(value).expanduser(), key)


def _parts(key: str, value: Any, size: int) -> list[Any]:
    """Return the numbers of a cell that holds groups of `size`. A comma may be a decimal one."""
    if not isinstance(value, str):
        return np.ravel(value).tolist()
    plain = re.findall(r"[^\s,;()\[\]]+", value)
    groups = [re.findall(r"[^\s,]+", x) for x in re.split(r"[;()\[\]]", value)]
    if all(len(group) in (0, size) for group in groups) and (size > 2 or len(plain) == size):
        return plain
    words = [word.strip(",") for word in re.findall(r"[^\s;()\[\]]+", value) if word.strip(",")]
    if len(words) % size == 0 and all(word.count(",") <= 1 and "." not in word for word in words):
        return words
    require(
        len(words) > 1 or len(plain) <= size or "." in value,
        f"{key} is {value!r}, whose commas may be decimal ones; put ; or a space between its parts",
    )
    return plain


def _number(key: str, value: Any) -> float:
    number = as_number(str(value))
    require(number is not None and not np.isnan(number), f"{key} must be a number, got {value!r}")
    assert number is not None
    return number


def _is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in _BLANK
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))
