"""Matrices and name lists from `.npy`, `.mat` and text files. Nothing is unpickled."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat

from esi_jax.head.names import canonical
from esi_jax.recordings.formats.tables import (
    NAME_HEADERS,
    TEXT_SUFFIXES,
    Table,
    read_table,
)
from esi_jax.recordings.formats.text import read_rows, read_text
from esi_jax.recordings.options import File
from esi_jax.support.errors import require, some
from esi_jax.support.files import existing, reading
from esi_jax.support.notes import caught_warnings

MATRIX_SUFFIXES = (".npy", ".mat", *TEXT_SUFFIXES)
NAME_FIELDS = ("label", "labels", "ch_names", "channels", "channel_names", "names")


def read_variables(path: Path) -> dict[str, Any]:
    """The variables of a MAT file of any version."""
    with reading(path), caught_warnings():
        return {name: value for name, value in read_mat(path).items() if not name.startswith("__")}


def structs(variables: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The file's top level, and each struct in it."""
    yield "", variables
    yield from ((name, value) for name, value in variables.items() if isinstance(value, Mapping))


def find_field(variables: Mapping[str, Any], names: Sequence[str]) -> Any:
    """The first variable or struct field with one of these names, in any case; else `None`."""
    found = (x for _, struct in structs(variables) for k, x in struct.items() if k.lower() in names)
    return next(found, None)


def pick_array(
    path: Path, variables: Mapping[str, Any], preferred: Sequence[str], fits: Callable[[Any], bool]
) -> np.ndarray:
    """The only numeric variable that `fits`, or else the one with a preferred name."""
    arrays = {
        name: value
        for _, struct in structs(variables)
        for name, value in struct.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and fits(value)
    }
    named = [name for name in arrays if name.lower() in preferred]
    require(
        len(named or arrays) == 1,
        f"{path} must hold one matrix, or one named {preferred[0]!r}; it has "
        f"{some(list(arrays)) or 'none that fits'}",
    )
    return arrays[(named or list(arrays))[0]]


def read_matrix(file: File, role: str, preferred: Sequence[str], min_ndim: int = 2) -> Table:
    path = existing(file, role)
    suffix = path.suffix.lower()
    require(suffix in MATRIX_SUFFIXES, f"{role} must end in {', '.join(MATRIX_SUFFIXES)}: {path}")
    with reading(path):
        if suffix in TEXT_SUFFIXES:
            return read_table(path)
        if suffix == ".npy":
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            values = pick_array(path, read_variables(path), preferred, lambda x: x.ndim >= min_ndim)
    require(
        values.dtype.kind in "fiu" and values.ndim >= min_ndim,
        f"{path} must hold a matrix of real numbers, not {values.dtype} of shape {values.shape}",
    )
    return Table(values, None, None)


def read_names(source: Sequence[str] | File, role: str) -> list[str]:
    """Channel names: a list as it is, or those in a text or MAT file."""
    if not isinstance(source, str | os.PathLike):
        return [str(name) for name in source]
    path = existing(source, role)
    if path.suffix.lower() == ".mat":
        variables = read_variables(path)
        is_brainstorm = isinstance(variables.get("Channel"), Mapping)
        names = find_field(variables, ["name"] if is_brainstorm else NAME_FIELDS)
        require(names is not None, f"{path} has no variable or field named {some(NAME_FIELDS, 3)}")
        return as_names(names)
    rows = [cells for _, cells in read_rows(path)]
    headed = [k for k, title in enumerate(rows[0]) if title.lower() in NAME_HEADERS]
    if headed and len(rows) > 1 and len(rows[0]) > 1:
        return [cells[headed[0]] for cells in rows[1:]]
    text = read_text(path).strip()
    cells = re.split(r"[\r\n\t,;]+" if re.search(r"[\r\n\t,;]", text) else r" +", text)
    return [name for cell in cells if (name := cell.strip(" \"'"))][len(headed[:1]) :]


def renamed(own: list[str] | None, given: Any, option: str, path: Path) -> list[str] | None:
    """The names that an option gives to a matrix's rows, or else the matrix's own."""
    if given is None:
        return own
    names = read_names(given, option)
    theirs, ours = ([canonical(name) for name in listed] for listed in (own or [], names))
    require(
        theirs == ours or sorted(theirs) != sorted(ours),
        f"{path.name} names the same channels as {option} in another order; leave {option} out",
    )
    return names


def as_names(names: Any) -> list[str]:
    return [str(name).strip() for name in np.atleast_1d(names).ravel()]
