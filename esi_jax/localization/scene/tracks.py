"""One source for all the windows of a long recording in which it appears."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from esi_jax.head.sites import Kind
from esi_jax.localization.locations import MOST_SOURCES, Location
from esi_jax.localization.scene.dictionary import Dictionary
from esi_jax.localization.scene.kinds import Source
from esi_jax.patches.posterior import FOUND_ABOVE

SAME_PATTERN = 0.6  # the cosine between the fields of widespread activity in two windows


class _Track(NamedTuple):
    """A source, with what it takes to know it again."""

    source: Source
    energy: float
    field: np.ndarray
    centre: np.ndarray | None = None
    radius: float = 0.0
    artefact: str = ""


class Tracks:
    """Takes a window's sources at a time, and holds only their running means."""

    def __init__(self, dictionary: Dictionary, shift_mm: float) -> None:
        self._dictionary, self._shift_mm = dictionary, shift_mm
        self._tracks: list[_Track] = []

    @property
    def sources(self) -> list[Source]:
        return [track.source for track in self._tracks]

    def add(self, sources: list[Source]) -> None:
        earlier = len(self._tracks)
        for new in map(self._track, sources):
            gaps = [_gap(old, new) for old in self._tracks[:earlier]]
            if min(gaps, default=np.inf) > 1:
                self._tracks.append(new)
                continue
            old = self._tracks[number := int(np.argmin(gaps))]
            energy, is_opposed = old.energy + new.energy, old.field @ new.field < 0
            joined = _joined(old.source, new.source, new.energy / max(energy, 1e-300), is_opposed)
            self._tracks[number] = self._track(joined)._replace(energy=energy)

    def _track(self, source: Source) -> _Track:
        field, location = self._dictionary.columns @ source.columns.ravel(), source.location
        energy = source.share**2 * source.power * (field @ field) * len(source.samples)
        track = _Track(source, energy, field / np.linalg.norm(field))
        if source.kind == Kind.NOT_BRAIN:
            return track._replace(artefact=site_name(source, self._dictionary))
        if location is None:
            return track
        radius = location.widened(self._shift_mm).radius()
        return track._replace(centre=location.position(), radius=radius)


def _gap(old: _Track, new: _Track) -> float:
    """Up to 1 for the same source."""
    if old.artefact or new.artefact:
        return 0 if old.artefact == new.artefact else np.inf
    if old.centre is None and new.centre is None:
        return (1 - abs(old.field @ new.field)) / (1 - SAME_PATTERN)
    if old.centre is None or new.centre is None:
        return np.inf
    return float(np.linalg.norm(old.centre - new.centre)) / max(old.radius, new.radius)


def site_name(source: Source, dictionary: Dictionary) -> str:
    """Of the likeliest site of its kind; empty if there is none."""
    location = source.location
    assert location is not None
    chances = location.on_sources(dictionary.positions, dictionary.areas)
    if source.kind == Kind.NOT_BRAIN:
        chances = np.bincount(location.sources, location.weights, len(chances))
    sites = (dictionary.kinds == source.kind) & (dictionary.names != "")
    names, groups = np.unique(dictionary.names[sites], return_inverse=True)
    return str(names[np.bincount(groups, chances[sites]).argmax()]) if sites.any() else ""


def _joined(old: Source, new: Source, weight: float, is_opposed: bool) -> Source:
    """`weight` is the new one's share of their energy."""

    def mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (1 - weight) * first + weight * second

    location, counts = old.location, [len(old.samples), len(new.samples)]
    if location and new.location:
        location = _mixed(location, new.location, weight)
    # Its onset is that of the windows in which it is probable, once there are any.
    sure = [one.samples for one in (old, new) if one.probability > FOUND_ABOVE]
    first, last = (sure[0], sure[-1]) if sure else (old.samples, new.samples)
    return replace(
        old,
        probability=max(old.probability, new.probability),
        kinds=mean(old.kinds, new.kinds),
        columns=mean(old.columns, -new.columns if is_opposed else new.columns),
        power=float(np.average([old.power, new.power], weights=counts)),
        active=np.maximum(old.active, new.active),
        samples=np.r_[first, last[last > first[-1]]],
        location=location,
    )


def _mixed(old: Location, new: Location, weight: float) -> Location:
    """With one point for each of its likeliest places."""
    places, groups = np.unique(np.r_[old.sources, new.sources], return_inverse=True)
    each = np.r_[(1 - weight) * old.weights, weight * new.weights] + 1e-300
    weights = np.bincount(groups, each)
    values = np.vstack([np.c_[one.points, one.blur_mm] for one in (old, new)])
    means = np.array([np.bincount(groups, each * x) / weights for x in values.T]).T
    kept = np.argsort(-weights)[:MOST_SOURCES]
    points, blur = means[kept, :3], means[kept, 3]
    return Location(
        old.probability, places[kept], points, weights[kept] / weights[kept].sum(), blur
    )
