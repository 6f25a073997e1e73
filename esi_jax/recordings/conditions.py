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
    """Return the names that MNE would select by their tags, or else in any case and spacing.

    A number is the same however it is written. A pooled name has the tags that all its parts have.
    """
    for fold in (plain_number, lambda tag: plain_number("".join(tag.split()).casefold())):
        tags = set(map(fold, wanted.split("/")))
        if found := [
            name for name in names if name == wanted or tags <= set(map(fold, _shared_tags(name)))
        ]:
            return found
    return []


def _parts(name: str) -> list[str]:
    """Return the conditions in one of MNE's pooled names, such as `0.40 × a + 0.60 × b`."""
    is_pooled = (
        " + " in name
        and re.search(r"\d × ", name)
        and not re.search(r" - |(^|[ (])-[\d.]+ ×", name)
    )
    parts = re.sub(r"[\d.]+ × |[()]", "", name).split(" + ") if is_pooled else [name]
    return sorted(set(parts))


def _shared_tags(name: str) -> list[str]:
    first, *others = (part.split("/") for part in _parts(name))
    return [tag for tag in first if all(tag in other for other in others)]


def without_weights(names: Sequence[str]) -> list[str]:
    """Return names that are the same for all people: a pooled one's shared tags, or its parts."""
    short = ["/".join(_shared_tags(name)) for name in names]
    return [
        own if own and short.count(own) == 1 else " + ".join(_parts(name))
        for name, own in zip(names, short, strict=True)
    ]


def plain_number(text: str) -> str:
    """Return `1.0` as `1`, which is how MATLAB's users know that code."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", text)


def _is_position(wanted: Condition, names: Sequence[str], holder: str) -> bool:
    """Return whether it is a number that no name is. One that could be meant as one is refused."""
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
    """Return a code for each trial's name, and MNE's `event_id`, numbered in order of trial."""
    codes = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    return np.array([codes[name] for name in names]), codes


def choose(names: Sequence[str], wanted: Condition, holder: str) -> list[str]:
    """Return the names that `condition=` selects: by name or tag, or else by position."""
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
    chosen = [x for x, short in zip(names, without_weights(names), strict=True) if short == wanted]
    chosen = [str(wanted)] if wanted in names else chosen or choose(names, wanted, "the recording")
    positions = [position for position, name in enumerate(names) if name in chosen]
    require(
        len(positions) == 1,
        f"condition={wanted!r} fits several averages ({some(chosen)}); "
        "give one's whole name or its position, or give the command conditions= for a result each",
    )
    return averages[positions[0]]


def find_events(raw: mne.io.BaseRaw, wanted: str | int) -> Int[np.ndarray, "events 3"]:
    """Return the annotations with this name or tag, or else the triggers with this code."""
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
