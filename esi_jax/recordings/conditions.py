"""Choose among averages, epochs and events by name, tag or position."""

from collections.abc import Sequence

import mne
import numpy as np
from jaxtyping import Int

from esi_jax.support.errors import InputError, require, some, suggestion

Condition = str | int | Sequence[str] | None


def matching(names: Sequence[str], wanted: str) -> list[str]:
    """As MNE selects by `/`-separated tags; failing that, in any case and spacing."""
    for fold in (str, lambda text: "".join(text.split()).casefold()):
        tags = set(fold(wanted).split("/"))
        if found := [name for name in names if tags <= set(fold(name).split("/"))]:
            return found
    return []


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
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return [names[wanted]]
    hint = suggestion(str(wanted), names) or f"; it has {listing}"
    raise InputError(f"{holder} has no condition {wanted!r}{hint}")


def choose_average(averages: Sequence[mne.Evoked], wanted: Condition) -> mne.Evoked:
    names = [str(evoked.comment or "") for evoked in averages]
    if isinstance(wanted, int) and str(wanted) not in names and 0 <= wanted < len(names):
        return averages[wanted]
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
    codes: dict[str, int]
    events: np.ndarray
    events, codes = mne.events_from_annotations(raw) if named else (np.zeros((0, 3), int), {})
    known = list(codes)
    if not matching(known, str(wanted)) and "stim" in raw.get_channel_types():
        events = mne.find_events(raw, shortest_event=1)
        codes = {str(code): code for code in np.unique(events[:, 2])}
        known += codes
    matches = matching(list(codes), str(wanted))
    require(matches, f"the recording has no events {wanted!r}; it has {some(known, 20) or 'none'}")
    samples = np.unique(events[np.isin(events[:, 2], [codes[name] for name in matches]), 0])
    return np.column_stack([samples, 0 * samples, np.ones_like(samples)])
