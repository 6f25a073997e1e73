"""Which of a recording's channels can be used."""

import re
from collections import Counter
from collections.abc import Sequence

import mne
import numpy as np

from esi_jax.head.names import canonical, derivation, is_site, marked, missing, rows_of
from esi_jax.recordings.options import PICKS
from esi_jax.recordings.signals import JUDGED_SAMPLES, Signals
from esi_jax.support import streaming
from esi_jax.support.errors import require, some
from esi_jax.support.notes import Notes

MIN_CHANNELS = 4
_NOT_BRAIN = re.compile(r"EOG|ECG|EKG|EMG|RESP|^STI|TRIG|STATUS|MARKER|EVENT|^EXG|^GSR")


def usable_channels(
    signals: Signals, bads: list[str], picks: str | None, notes: Notes
) -> list[str]:
    """The good EEG and MEG channels, in an order that does not depend on the file's."""
    info, names = signals.info, signals.info.ch_names
    types = dict(zip(names, info.get_channel_types(), strict=True))
    ranges = dict(zip(names, streaming.ranges(signals.data, signals.usable), strict=True))
    unknown = missing(bads, names)
    require(not unknown, f"bads= names channels that the recording lacks: {some(unknown)}")
    bads = [*(names[row] for row in rows_of(bads, names)), *info["bads"]]
    wanted = PICKS[picks] if picks else PICKS["eeg"] + PICKS["meg"]
    require(
        set(wanted) & set(types.values()),
        f"the recording has no {picks} channels, only {', '.join(sorted(set(types.values())))}",
    )

    other = [
        n
        for n in names
        if types[n] not in ("eeg", "mag", "grad") or _NOT_BRAIN.search(canonical(n))
    ]
    names = drop(names, other, "not EEG or MEG", notes)
    names = drop(
        names, [n for n in names if types[n] not in wanted], f"outside picks={picks}", notes
    )
    derived = _derived(info, [n for n in names if types[n] == "eeg"], notes)
    names = drop(names, derived, "bipolar or against another reference", notes)
    names = drop(names, [n for n in names if n in bads], "marked bad", notes)
    names = drop(names, [n for n in names if not np.isfinite(ranges[n])], "NaN or infinite", notes)
    flat = [n for n in names if ranges[n] == 0] if signals.usable.sum() > 1 else []
    eeg = [n for n in names if types[n] == "eeg" and n not in flat]
    flat_eeg = [n for n in flat if types[n] == "eeg"]
    if len(flat_eeg) == 1 and _has_own_reference(signals, eeg):
        flat.remove(flat_eeg[0])
        notes.add(
            f"Kept the flat {flat_eeg[0]} as the reference electrode; if it is dead, list it in "
            "bads=."
        )
    names = drop(names, flat, "flat", notes)
    twice = [name for name, count in Counter(map(canonical, names)).items() if count > 1]
    clashing = [name for name in names if canonical(name) in twice]
    require(not twice, f"{some(clashing)} name the same sensor; remove or rename one of each")
    return sorted(names, key=lambda name: (types[name], canonical(name)))


def _derived(info: mne.Info, eeg: list[str], notes: Notes) -> list[str]:
    """The channels that do not share the reference of the rest; refuse a montage with none."""
    bipolar = mne.io.constants.FIFF.FIFFV_COIL_EEG_BIPOLAR
    derived = [c["ch_name"] for c in info["chs"] if c["coil_type"] == bipolar]
    references = {name: derivation(name)[1] for name in eeg if is_site(name)}
    counts = Counter(reference for name, reference in references.items() if name not in derived)
    if set(counts) <= {""}:
        return [name for name in eeg if name in derived]
    (common, most), *others = counts.most_common()
    if counts[""] >= 2 * MIN_CHANNELS:
        common = ""
    else:
        rival = max((count for reference, count in others if reference), default=0)
        require(
            most >= MIN_CHANNELS and most > 2 * rival,
            "the channels are bipolar or differ in their reference "
            f"({some([name for name, own in references.items() if own], 3)}); export the "
            "recording against one common reference",
        )
    if common:
        notes.add(f"Read the channel names as referenced to {common}.")
    return [n for n in eeg if n in derived or references.get(n, "") not in ("", common)]


def in_covariance(names: list[str], covariance: mne.Covariance | None, notes: Notes) -> list[str]:
    """Those of `names` that the covariance has, and does not mark bad."""
    if covariance is None:
        return names
    absent = missing(names, covariance.ch_names)
    require(
        len(absent) < len(names),
        f"the noise covariance is for other sensors: it has {some(covariance.ch_names, 3)}, "
        f"the recording {some(names, 3)}",
    )
    names = drop(names, absent, "not in the noise covariance", notes)
    bads = marked(names, covariance["bads"], covariance.ch_names)
    return drop(names, bads, "bad in the noise covariance", notes)


def _has_own_reference(signals: Signals, names: list[str]) -> bool:
    """Whether the channels share a signal as large as one scalp electrode's.

    Against a scalp reference every channel carries that electrode's own potential. Against an
    average or a distant one, what they share is far smaller than a channel.
    """
    if len(names) < MIN_CHANNELS:
        return False
    rows = list(map(signals.info.ch_names.index, names))
    eeg = streaming.excerpt(signals.data, signals.usable, JUDGED_SAMPLES)[rows]
    shared = eeg.mean(0)
    return bool(shared.std() > 0.45 * np.median((eeg - shared).std(1)))


def drop(names: Sequence[str], unwanted: Sequence[str], reason: str, notes: Notes) -> list[str]:
    """`names` without the unwanted ones, which are recorded with the reason."""
    if unwanted:
        notes.add(f"Dropped, {reason}: {', '.join(unwanted)}.")
    kept = [name for name in names if name not in unwanted]
    dropped = f" after dropping those {reason} ({some(unwanted)})" if unwanted else ""
    require(
        len(kept) >= MIN_CHANNELS,
        f"only {len(kept)} channels are left{dropped}; at least {MIN_CHANNELS} are needed",
    )
    return kept
