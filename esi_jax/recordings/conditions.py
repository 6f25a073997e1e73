"""Choose among averages, epochs and events by name, tag or position."""

import re
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from jaxtyping import Int

from esi_jax.recordings.triggers import find_triggers
from esi_jax.support.errors import InputError, require, some, suggestion

Condition = str | int | Sequence[str] | None


def matching(names: Sequence[str], wanted: str) -> list[str]:
    """As MNE selects by `/`-separated tags; failing that, in any case and spacing.

    A number is the same however it is written.
    """
    for fold in (plain_number, lambda tag: plain_number("".join(tag.split()).casefold())):
        tags = set(map(fold, wanted.split("/")))
        if found := [name for name in names if tags <= set(map(fold, name.split("/")))]:
            return found
    return []


def plain_number(text: str) -> str:
    """`1.0` as `1`, which is how MATLAB's users know that code."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", text)


def _is_position(wanted: Condition, names: Sequence[str], holder: str) -> bool:
    """A number that no name is. It is refused if it could be meant as a name all the same."""
    if not isinstance(wanted, int | np.integer) or not 0 <= wanted < len(names):
        return False
    if matching(names, str(wanted)):
        return False
    alike = [
        name
        for name in names
        if any(re.fullmatch(r"\s*-?[\d.]+\s*", tag) for tag in name.split("/"))
        or wanted in map(int, re.findall(r"\d+", name))
    ]
    require(
        not alike or len(names) == 1 or len(set(names)) < len(names),
        f"{holder} has no condition named {wanted}, and names such as {some(alike, 1)!r} leave it "
        f"unclear whether a position is meant; give one of {some(list(map(repr, names)), 12)}",
    )
    return True


def numbered(names: Sequence[str]) -> tuple[Int[np.ndarray, "trials"], dict[str, int]]:
    """A code for each trial's name, and MNE's `event_id`, in the order of their first trials."""
    codes = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    return np.array([codes[name] for name in names]), codes


def choose(names: Sequence[str], wanted: Condition, holder: str) -> list[str]:
    """The names that `condition=` selects: by name or tag, or else by position."""
    listing = some([repr(name) for name in names], 12)
    if wanted is None:
        require(
            len(names) == 1, f"{holder} holds several conditions; give condition= one of {listing}"
        )
        return list(names)
    if isinstance(wanted, list | tuple):
        return list(dict.fromkeys(name for one in wanted for name in choose(names, one, holder)))
    if found := matching(names, str(wanted)):
        return found
    if _is_position(wanted, names, holder):
        return [names[int(str(wanted))]]
    hint = suggestion(str(wanted), names) or f"; it has {listing}"
    raise InputError(f"{holder} has no condition {wanted!r}{hint}")


def choose_average(averages: Sequence[mne.Evoked], wanted: Condition) -> mne.Evoked:
    names = [str(evoked.comment or "") for evoked in averages]
    if _is_position(wanted, names, "the recording"):
        return averages[int(str(wanted))]
    chosen = [wanted] if wanted in names else choose(names, wanted, "the recording")
    positions = [position for position, name in enumerate(names) if name in chosen]
    require(
        len(positions) == 1,
        f"condition={wanted!r} fits several averages ({some(chosen)}); "
        "give one's whole name or its position, or give the command conditions= for a result each",
    )
    return averages[positions[0]]


def find_events(raw: mne.io.BaseRaw, wanted: str | int) -> Int[np.ndarray, "events 3"]:
    """The annotations with this name or tag, or else the triggers with this code, all as code 1."""
    named = any(
        not text.lower().startswith(("bad", "edge")) for text in raw.annotations.description
    )
    annotated: Any = mne.events_from_annotations(raw) if named else (np.zeros((0, 3), int), {})
    events, codes = annotated
    known = list(codes)
    samples = events[np.isin(events[:, 2], [codes[x] for x in matching(known, str(wanted))]), 0]
    if not samples.size:
        triggers = find_triggers(raw)
        known += list(map(str, np.unique(triggers[:, 1])))
        samples = triggers[(triggers[:, 1:].astype(str) == plain_number(str(wanted))).any(1), 0]
    listing = some(known, 20) or "none"
    require(samples.size, f"the recording has no events {wanted!r}; it has {listing}")
    samples = np.unique(samples)
    return np.column_stack([samples, 0 * samples, np.ones_like(samples)])
