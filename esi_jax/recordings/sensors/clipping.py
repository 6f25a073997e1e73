"""Find the channels that stay at their amplifier's limit."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from esi_jax.support.errors import some
from esi_jax.support.notes import Notes

FEWEST_SAMPLES = 4  # that repeat the extreme value
EXCESS = 4.0  # times the repeats that rounding gives any other value
SILENT_SHARE = 0.9  # of the channels; when so many stand still, the data themselves do


def clipped_channels(
    pieces: Iterable[Float[np.ndarray, "channels times"]], names: Sequence[str]
) -> tuple[str, ...]:
    """Those whose largest or smallest value in a piece is held far longer than its others are."""
    is_clipped = np.zeros(len(names), bool)
    for piece in (one for one in pieces if one.shape[1] > FEWEST_SAMPLES):
        repeats = piece[:, 1:] == piece[:, :-1]
        is_live = ~repeats.all(1)
        repeats &= repeats[is_live].sum(0) < SILENT_SHARE * is_live.sum()
        for row in np.flatnonzero(is_live & ~is_clipped & (repeats.sum(1) >= FEWEST_SAMPLES)):
            values, counts = np.unique(piece[row, 1:][repeats[row]], return_counts=True)
            is_extreme = np.isin(values, [piece[row].min(), piece[row].max()])
            least = max(EXCESS * counts[~is_extreme].max(initial=0), FEWEST_SAMPLES)
            has_levels = len(np.unique(piece[row])) > 2 * FEWEST_SAMPLES
            is_clipped[row] = has_levels and counts[is_extreme].max(initial=0) >= least
    return tuple(name for name, flag in zip(names, is_clipped, strict=True) if flag)


def warn_of_clipping(names: Sequence[str], notes: Notes) -> None:
    if names:
        notes.warn(
            f"{some(names)} reached the amplifier's limit, and a clipped field can move a source. "
            "List such channels in bads=, or mark those spans as bad."
        )
