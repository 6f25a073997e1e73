"""What a check is, and how it asks a method, or the oracle, for an answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Peak = Mapping[str, Any]
Facts = Iterator[dict[str, float]]  # for each recording, a value of some measures
FOUND_ABOVE = 0.5


class Answer(NamedTuple):
    """A method's peaks, and its whole result unless it is the oracle."""

    peaks: Sequence[Peak]
    result: Any = None

    @property
    def in_brain(self) -> list[Peak]:
        return [peak for peak in self.peaks if peak.get("kind") != "not_brain"]

    def claims(self, above: float = FOUND_ABOVE) -> list[Peak]:
        """Return its peaks in the brain above this probability; all, if it states none."""
        return [peak for peak in self.in_brain if peak.get("probability", 1) > above]


class Asker(NamedTuple):
    """Answers with one method's localizers or, if `make_localizer` is `None`, with the truth."""

    make_localizer: Callable[..., Any] | None

    def each(
        self, recordings: Sequence[Any], truths: Sequence[Any], **options: Any
    ) -> list[Answer]:
        """Return the answers for recordings that share the first one's sensors and noise."""
        if self.make_localizer is None:
            return [Answer(truth) for truth in truths]
        localizer = self.make_localizer(recordings[0], **options)
        return [Answer(result.peaks, result) for result in map(localizer.analyze, recordings)]

    def __call__(self, recording: Any, truth: Sequence[Peak], **options: Any) -> Answer:
        return self.each([recording], [truth], **options)[0]


class Check(NamedTuple):
    """`run(ask, data)` yields the facts, and needs the `files`, a pattern under `data`."""

    run: Callable[[Asker, Path], Facts]
    files: Sequence[str]


def peaks_at(places: Any, kind: str = "compact") -> list[Peak]:
    """Return what the oracle says of sources at these places, in whichever frame they are."""
    sure = {
        "probability": 1.0,
        "kind": kind,
        "kind_probabilities": {kind: 1.0},
        "region_90_radius_mm": 0.0,
    }
    return [{"position_mm": x, "position_head_mm": x} | sure for x in np.reshape(places, (-1, 3))]


def gap(peak: Peak, places: Any, frame: str = "position_mm") -> float:
    """Return the distance in mm to the nearest of these places."""
    return float(np.linalg.norm(np.reshape(places, (-1, 3)) - peak[frame], axis=1).min())


def is_point(peak: Peak) -> bool:
    return peak.get("kind") != "widespread"
