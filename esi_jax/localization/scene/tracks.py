"""One source for all the windows of a long recording in which it appears."""

from dataclasses import replace

import numpy as np

from esi_jax.head.sites import Kind
from esi_jax.localization.locations import MOST_SOURCES, Location
from esi_jax.localization.scene.dictionary import Dictionary
from esi_jax.localization.scene.kinds import Source
from esi_jax.patches.posterior import FOUND_ABOVE

SAME_PATTERN = 0.6  # the cosine between the fields of widespread activity in two windows


class Tracks:
    """Takes a window's sources at a time, and holds only their running means."""

    def __init__(self, dictionary: Dictionary, shift_mm: float) -> None:
        self._dictionary, self._shift_mm = dictionary, shift_mm
        self.sources: list[Source] = []
        self._energies: list[float] = []
        self._balls: list[tuple[np.ndarray, float] | None] = []

    def add(self, sources: list[Source]) -> None:
        earlier = range(len(self.sources))
        for new in sources:
            ball, field = self._ball(new), self._field(new)
            energy = new.share**2 * new.power * (field @ field) * len(new.samples)
            gaps = [self._gap(number, new, ball) for number in earlier]
            if min(gaps, default=np.inf) > 1:
                self.sources.append(new)
                self._energies.append(energy)
                self._balls.append(ball)
                continue
            number = int(np.argmin(gaps))
            self._energies[number] += energy
            old, weight = self.sources[number], energy / max(self._energies[number], 1e-300)
            self.sources[number] = _joined(old, new, weight, self._field(old) @ field < 0)
            self._balls[number] = self._ball(self.sources[number])

    def _field(self, source: Source) -> np.ndarray:
        return self._dictionary.columns @ source.columns.ravel()

    def _ball(self, source: Source) -> tuple[np.ndarray, float] | None:
        if source.location is None:
            return None
        return source.location.position(), source.location.widened(self._shift_mm).radius()

    def _gap(self, number: int, new: Source, ball: tuple[np.ndarray, float] | None) -> float:
        """Up to 1 for the same source."""
        old, own = self.sources[number], self._balls[number]
        if ball is None and own is None:
            first, second = self._field(old), self._field(new)
            likeness = abs(first @ second) / (np.linalg.norm(first) * np.linalg.norm(second))
            return (1 - likeness) / (1 - SAME_PATTERN)
        if not (ball and own) or (old.kind == Kind.NOT_BRAIN) != (new.kind == Kind.NOT_BRAIN):
            return np.inf
        if new.kind == Kind.NOT_BRAIN:
            names = {site_name(one, self._dictionary) for one in (old, new)}
            return 0 if len(names) == 1 else np.inf
        return float(np.linalg.norm(ball[0] - own[0])) / max(ball[1], own[1])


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
    return replace(
        old,
        probability=max(old.probability, new.probability),
        kinds=mean(old.kinds, new.kinds),
        columns=mean(old.columns, -new.columns if is_opposed else new.columns),
        power=float(np.average([old.power, new.power], weights=counts)),
        active=np.maximum(old.active, new.active),
        samples=np.unique(np.concatenate(sure or [old.samples, new.samples])),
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
