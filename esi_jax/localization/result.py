"""What `localize` finds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.anatomy.brain import Brain
from esi_jax.head.space import SourceSpace

LISTED_PEAKS = 10  # a long recording has several in every window
_CLASSES = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}


class Scalp(NamedTuple):
    """The sensors that were used, after the reference and the projectors.

    Attributes:
        measured: All that was read, with the baseline.
        residual: Over the window, what the estimate leaves; `None` if it predicts no data.
        positions: In mm, in the sources' frame.
    """

    measured: mne.Evoked
    residual: mne.Evoked | None
    positions: Float[np.ndarray, "channels 3"]


class Provenance(NamedTuple):
    """How an estimate came about.

    Attributes:
        known_by: What the head rests on: `names`, `digitised` points or an `mri`.
        signed: Whether the values have a sign, along the sources' normals.
        citation: How a methods paragraph names the method.
    """

    method: str
    options: dict[str, Any]
    known_by: str
    signed: bool
    title: str = ""
    citation: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `esi_jax.Localization` holds, and describes.

    Attributes:
        brain: The sources, and the anatomy around them.
        scalp: The data, and their fit.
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
    brain: Brain | None = None
    scalp: Scalp | None = None
    provenance: Provenance | None = None

    @property
    def normals(self) -> Float[np.ndarray, "sources 3"] | None:
        """What the values' signs refer to; `None` if they are magnitudes."""
        is_signed = self.provenance and self.provenance.signed
        return self.brain.normals if self.brain and is_signed else None

    @property
    def instant(self) -> int:
        """The sample at which the strongest peak occurs."""
        time = self.peaks[0]["time_s"] if self.peaks else self.stc.tmin
        return int(np.abs(self.stc.times - time).argmin())


def to_stc(
    values: Float[np.ndarray, "sources times"], space: SourceSpace, tmin: float, sfreq: float
) -> Any:
    vertices = np.split(space.vertices, np.cumsum(space.part_sizes)[:-1])
    kind = _CLASSES.get(space.kind, mne.VolSourceEstimate)
    return kind(values, vertices, tmin, 1 / sfreq, subject=space.subject or None)
