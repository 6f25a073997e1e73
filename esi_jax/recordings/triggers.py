"""The events on a trigger line, without what the hardware adds to them."""

import mne
import numpy as np
from jaxtyping import Int

Line = Int[np.ndarray, "times"]
COMPOSITES = ("STI101", "STI 014")  # each sums the other trigger channels, as MNE also assumes
SETTLING_S = 0.002  # the bits of one code may change this far apart, or by one sample
LOW_BYTE, TRIGGER_BITS = 0xFF, 0xFFFF


def find_triggers(raw: mne.io.BaseRaw) -> Int[np.ndarray, "events 3"]:
    """Each one's sample as MNE counts it, its code, and the line's whole value then."""
    types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    lines = [name for name, kind in types if kind == "stim"]
    lines = [name for name in COMPOSITES if name in lines][:1] or lines
    settling = max(int(SETTLING_S * raw.info["sfreq"]), 1)
    found = [np.zeros((0, 3), int)]
    for name in lines:
        line = np.rint(np.nan_to_num(raw.get_data([raw.ch_names.index(name)])[0])).astype(np.int64)
        line = line & TRIGGER_BITS if line.min() < 0 else line  # the top bit was read as a sign
        events = _onsets(line & ~_status_bits(line, name), settling)
        events[:, 2] |= line[events[:, 0]] & _status_bits(line, name)
        found.append(events + np.array([raw.first_samp, 0, 0]))
    return np.unique(np.vstack(found), axis=0)


def _status_bits(line: Line, name: str) -> int:
    """Those above the lowest eight that are high at rest; and BioSemi's own, from the 17th."""
    own = ~TRIGGER_BITS if name.lower() == "status" else 0
    values, counts = np.unique(line & ~own, return_counts=True)
    rest = values[counts.argmax()]
    return own | int((np.bitwise_and.reduce(values) if rest & LOW_BYTE else rest) & ~LOW_BYTE)


def _onsets(line: Line, settling: int) -> Int[np.ndarray, "events 3"]:
    starts, values = _settled(line, settling)
    before, after = values[:-1], values[1:]
    # A step that only clears bits is the end of an overlapping pulse, unless codes are held.
    is_held = np.count_nonzero(values[1:-1] == 0) == 0 and len(values) > 5
    is_onset = (after != 0) & ((after & ~before != 0) | is_held)
    # A button that is still down is no part of the code.
    is_button = (before & LOW_BYTE == 0) & (not is_held)
    held_down = np.where(is_button, before & after, 0)
    return np.column_stack([starts[1:], after & ~held_down, after])[is_onset]


def _settled(line: Line, settling: int) -> tuple[np.ndarray, np.ndarray]:
    """The first sample and the value of each run, where a code on its way counts as that code."""
    starts = np.flatnonzero(np.diff(line, prepend=-1))
    values, is_brief = line[starts], np.diff(starts, append=len(line)) <= settling
    before, after = np.r_[0, values[:-1]], np.r_[values[1:], 0]
    is_brief &= values != 0
    is_rising, is_falling = (is_brief & (values & ~other == 0) for other in (after, before))
    is_between = is_brief & (values & ~(before | after) == 0)
    is_between &= (after != 0) & ~np.r_[False, is_brief[:-1]] & ~np.r_[is_brief[1:], False]
    for run in np.flatnonzero(is_rising | is_between)[::-1]:
        values[run] = values[run + 1]
    for run in np.flatnonzero(is_falling & ~is_rising & ~is_between):
        values[run] = values[run - 1]
    kept = np.diff(values, prepend=-1) != 0
    return starts[kept], values[kept]
