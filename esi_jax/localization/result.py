"""What `localize` finds."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.head.space import SourceSpace

_CLASSES = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}


@dataclass(frozen=True)
class Localization:
    """An estimate with what is known about it.

    Attributes:
        stc: MNE's source estimate: signed for fixed orientations, a magnitude otherwise.
        unit: `A·m`, or the name of the statistic.
        peaks: Strongest first, as in `peaks.json`. Empty when no source is found.
        explained: The share of the whitened data's power that the estimate explains. `None`
            for a statistic, which predicts no data.
        probability: Each source's probability of being active, from methods that give one.
        spread: The standard deviation of Monte Carlo dropout, shaped like `stc.data`.
        notes: Every step applied and every channel dropped.
        warnings: Reasons to distrust the estimate.
        head_error: What the peaks' regions allow for: `names`, `digitised`, `mri` or `none`.
    """

    stc: Any
    unit: str
    peaks: list[dict[str, Any]]
    explained: float | None
    probability: Float[np.ndarray, "sources"] | None
    spread: Float[np.ndarray, "sources times"] | None
    notes: list[str]
    warnings: list[str]
    head_error: str = "none"


def to_stc(
    values: Float[np.ndarray, "sources times"], space: SourceSpace, tmin: float, sfreq: float
) -> Any:
    vertices = np.split(space.vertices, np.cumsum(space.part_sizes)[:-1])
    kind = _CLASSES.get(space.kind, mne.VolSourceEstimate)
    return kind(values, vertices, tmin, 1 / sfreq, subject=space.subject or None)
