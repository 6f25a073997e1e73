"""Position files of BESA, Polhemus, Neuroscan and Brainstorm, in each of their layouts."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from esi_jax.head.layouts import Positions
from esi_jax.recordings.formats.text import read_text
from esi_jax.support.errors import require

IDEAL_RADIUS = 0.095  # in metres, for positions that are angles
# Neuroscan gives each point the character code of its kind: L, N, R, and C for the centroid.
_NEUROSCAN_KINDS = {"76": "LPA", "78": "Nasion", "82": "RPA", "67": None}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_BESA_TYPES = ("EEG", "FID", "REF", "SCP", "POL", "PGR", "ICR", "MEG")


def _lines(path: Path) -> list[list[str]]:
    lines = (line.split() for line in read_text(path).splitlines())
    return [cells for cells in lines if cells and not cells[0].startswith(("//", "#"))]


def _are_numbers(cells: list[str]) -> bool:
    return all(map(_NUMBER.fullmatch, cells))


def read_elp(path: Path) -> tuple[Positions, str]:
    """With their frame. BESA's are angles, and Polhemus's are measured."""
    lines = _lines(path)
    if any(cells[0] == "%F" for cells in lines):
        return _read_polhemus_elp(lines), "ctf"
    positions = {}
    for cells in (cells for cells in lines if len(cells) > 1):  # a count may come first
        is_typed = len(cells) > 3 and (
            cells[0].upper() in _BESA_TYPES or not _are_numbers(cells[1:2])
        )
        name, *numbers = cells[is_typed:]
        if len(cells) < 3 and name.upper() == "REF":  # names the reference, with no place
            continue
        require(
            len(numbers) >= 2 and _are_numbers(numbers[:2]),
            f"each row of {path.name} must have a name and two angles, not {' '.join(cells)!r}",
        )
        theta, phi = np.radians(np.array(numbers[:2], float))
        direction = np.r_[np.sin(theta) * np.array([np.cos(phi), np.sin(phi)]), np.cos(theta)]
        positions[name] = IDEAL_RADIUS * direction
    return positions, "head"


def _read_polhemus_elp(lines: list[list[str]]) -> Positions:
    fiducials = (np.array(cells[1:4], float) for cells in lines if cells[0] == "%F")
    positions, name = dict(zip(("Nasion", "LPA", "RPA"), fiducials, strict=False)), ""
    for cells in lines:
        if cells[0] == "%N":
            name = " ".join(cells[1:])
        elif name and len(cells) == 3 and _are_numbers(cells):
            positions[name], name = np.array(cells, float), ""
    return positions


def read_dat(path: Path) -> Positions:
    """Neuroscan's: a name, perhaps a kind, and x, y and z."""
    lines = _lines(path)
    if len(lines) == 1 and len(lines[0]) % 4 == 0:  # all on one line
        lines = np.reshape(lines[0], (-1, 4)).tolist()
    positions = {}
    for name, *numbers in lines:
        require(
            len(numbers) in (3, 4) and _are_numbers(numbers),
            f"{path.name} must have a name and x, y and z in each row, and that of {name} has "
            f"{' '.join(numbers)!r}; a flat layout gives no positions",
        )
        if own := _NEUROSCAN_KINDS.get(numbers[0], name) if len(numbers) == 4 else name:
            positions[own] = np.array(numbers[-3:], float)
    return positions


def read_pos(path: Path) -> Positions:
    """Brainstorm's digitiser: a number, a name, and x, y and z. Fiducials may be repeated."""
    taken: dict[str, list[np.ndarray]] = {}
    for cells in (cells for cells in _lines(path) if len(cells) > 3 and _are_numbers(cells[-3:])):
        if len(cells) > 4 or not cells[0].isdigit():  # the head shape's points have no names
            taken.setdefault(cells[-4], []).append(np.array(cells[-3:], float))
    return {name: np.mean(points, 0) for name, points in taken.items()}


def brainstorm_channels(channels: Mapping[str, Any]) -> Positions:
    """Of a channel file's `Channel`. They are in CTF's frame, in metres."""
    rows = zip(channels["Name"], channels["Loc"], strict=True)
    return {str(name): np.reshape(at, (3, -1))[:, 0] for name, at in rows if np.size(at) >= 3}
