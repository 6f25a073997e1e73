"""Which channels can be used, and which of them are the same in two lists."""

import re
from collections import Counter
from collections.abc import Sequence

import mne
import numpy as np

from esi_jax.errors import require, some
from esi_jax.head.names import canonical
from esi_jax.head.placement import standard_positions
from esi_jax.recordings.inputs import PICKS, Inputs
from esi_jax.recordings.signals import Signals

MIN_CHANNELS = 4
_NOT_BRAIN = re.compile(r"EOG|ECG|EKG|EMG|RESP|^STI|TRIG|STATUS|MARKER|EVENT|^EXG|^GSR")


def strip_shared_reference(info: mne.Info, notes: list[str]) -> None:
    """Rename `Fp1-A1`, `Fp2-A1`... to their first halves; refuse a bipolar montage."""
    pairs = {}
    for row in mne.pick_types(info, eeg=True, exclude=[]):
        ends = canonical(info.ch_names[row]).split("-")
        if len(ends) == 2 and all(canonical(end) in standard_positions() for end in ends):
            pairs[info.ch_names[row]] = ends
    references = {second for _, second in pairs.values()}
    singles = sum(canonical(name) in standard_positions() for name in info.ch_names)
    if len(pairs) <= singles:
        return
    require(
        len(references) == 1,
        f"the channels are bipolar or differ in their reference ({some(list(pairs), 3)}); "
        "export the recording against one common reference",
    )
    mne.rename_channels(info, {name: first for name, (first, _) in pairs.items()}, verbose="error")
    notes.append(f"Read the channel names as referenced to {references.pop()}.")


def usable_channels(signals: Signals, inputs: Inputs, notes: list[str]) -> list[str]:
    """The good EEG and MEG channels, in an order that does not depend on the file's."""
    info = signals.info
    types = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    rows = dict(zip(info.ch_names, signals.data, strict=True))
    marked = [inputs.bads] if isinstance(inputs.bads, str) else list(map(str, inputs.bads or []))
    unknown = missing(marked, info.ch_names)
    require(not unknown, f"bads= names channels that the recording lacks: {some(unknown)}")
    bads = {canonical(name) for name in [*marked, *info["bads"]]}
    wanted = PICKS[inputs.picks] if inputs.picks else PICKS["eeg"] + PICKS["meg"]

    names = info.ch_names
    other = [
        n
        for n in names
        if types[n] not in ("eeg", "mag", "grad") or _NOT_BRAIN.search(canonical(n))
    ]
    names = drop(names, other, "not EEG or MEG", notes)
    names = drop(
        names, [n for n in names if types[n] not in wanted], f"outside picks={inputs.picks}", notes
    )
    names = drop(names, [n for n in names if canonical(n) in bads], "marked bad", notes)
    names = drop(
        names, [n for n in names if not np.isfinite(rows[n]).all()], "NaN or infinite", notes
    )
    flat = [n for n in names if len(signals.times) > 1 and np.ptp(rows[n]) == 0]
    eeg = [n for n in names if types[n] == "eeg" and n not in flat]
    flat_eeg = [n for n in flat if types[n] == "eeg"]
    if len(flat_eeg) == 1 and _has_own_reference(np.array([rows[n] for n in eeg])):
        flat.remove(flat_eeg[0])
        notes.append(
            f"Kept the flat {flat_eeg[0]} as the reference electrode; if it is dead, list it in "
            "bads=."
        )
    names = drop(names, flat, "flat", notes)
    twice = [name for name, count in Counter(map(canonical, names)).items() if count > 1]
    clashing = [name for name in names if canonical(name) in twice]
    require(not twice, f"{some(clashing)} name the same sensor; remove or rename one of each")
    return sorted(names, key=lambda name: (types[name], canonical(name)))


def _has_own_reference(eeg: np.ndarray) -> bool:
    """Whether the channels share a signal as large as one scalp electrode's.

    Against a scalp reference every channel carries that electrode's own potential. Against an
    average or a distant one, what they share is far smaller than a channel.
    """
    if len(eeg) < MIN_CHANNELS:
        return False
    shared = eeg.mean(0)
    return bool(shared.std() > 0.45 * np.median((eeg - shared).std(1)))


def drop(names: Sequence[str], unwanted: Sequence[str], reason: str, notes: list[str]) -> list[str]:
    """`names` without the unwanted ones, which are recorded with the reason."""
    if unwanted:
        notes.append(f"Dropped, {reason}: {', '.join(unwanted)}.")
    kept = [name for name in names if name not in unwanted]
    require(
        len(kept) >= MIN_CHANNELS,
        f"only {len(kept)} channels are left after dropping those {reason} ({some(unwanted)}); "
        f"at least {MIN_CHANNELS} are needed",
    )
    return kept


def missing(names: Sequence[str], among: Sequence[str]) -> list[str]:
    known = set(map(canonical, among))
    return [name for name in names if canonical(name) not in known]


def rows_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    """Where each of `names` stands in `among`, however it is spelt there."""
    rows = {canonical(name): row for row, name in enumerate(among)}
    exact = {name: row for row, name in enumerate(among)}
    return [exact.get(name, rows[canonical(name)]) for name in names]
