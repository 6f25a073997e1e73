"""What `localize` finds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.anatomy.brain import Brain
from esi_jax.head.space import SourceSpace
from esi_jax.support import streaming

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
        settings: The options of the head that were used, whether given or not.
    """

    method: str
    options: dict[str, Any]
    known_by: str
    signed: bool
    title: str = ""
    citation: str = ""
    settings: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `esi_jax.Localization` holds, and describes.

    Attributes:
        brain: The sources, and the anatomy around them.
        scalp: The data, and their fit.
        courses: Of the first peaks, where the estimate's rows do not give them.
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
    courses: Float[np.ndarray, "peaks times"] | None = None

    @property
    def peak_courses(self) -> Float[np.ndarray, "peaks times"]:
        """The time course of each of the first ten peaks, which passes through its `amplitude`."""
        if self.courses is not None:
            return self.courses
        peaks, times = self.peaks[:LISTED_PEAKS], self.stc.times
        rows = streaming.picked(self.stc.data, [peak["source"] for peak in peaks])
        courses = streaming.stored(rows, None)
        for peak, course in zip(peaks, courses, strict=True):
            course *= peak["amplitude"] / (course[np.abs(times - peak["time_s"]).argmin()] or 1)
        return courses

    @property
    def in_brain(self) -> list[dict[str, Any]]:
        """The peaks without the artefacts, which come last."""
        return [peak for peak in self.peaks if peak.get("kind") != "not_brain"]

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
    grid = space.grid
    vertices = np.split(
        space.vertices if grid is None else grid.vertices, np.cumsum(space.part_sizes)[:-1]
    )
    kind = _CLASSES.get(space.kind, mne.VolSourceEstimate)
    return kind(values, vertices, tmin, 1 / sfreq, subject=space.subject or None)
