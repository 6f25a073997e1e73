"""The sources of one window, each compact, widespread, deep or not in the brain."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg
from scipy.spatial.distance import cdist

from esi_jax.head.geometry import mirror_images
from esi_jax.head.sites import Kind
from esi_jax.localization import colour
from esi_jax.localization.field_error import WindowNoise
from esi_jax.localization.locations import IGNORED_BELOW, Location, candidates, distinct
from esi_jax.localization.scene.dictionary import Dictionary
from esi_jax.localization.scene.evidence import weigh
from esi_jax.patches.atoms import COMPONENTS
from esi_jax.patches.posterior import Posterior

Data = Float[np.ndarray, "components times"]
SAME_COURSE = 0.8  # the cosine from which candidates are weighed together
TWIN_MM = 35.0  # from one source to the other's mirror image
NEAR_MM, NEAR_SHARE, NEAR_PATTERNS = 10.0, 0.15, 8  # what a candidate's field may move by
NEAR_RADIUS_MM = 15.0  # the 90% radius of a location that those patterns cover


@dataclass(frozen=True)
class Source:
    """One thing that a window holds. Its time course is its whole moment, in A·m.

    That is the length of the sum of its currents, which is what the sensors see on any head. Of
    widespread activity, whose currents point all ways, it is the sum of their lengths.

    Attributes:
        probability: That it exists, of whichever kind.
        kinds: The probability of each `Kind`, given that it exists.
        columns: The method's output for 1 A·m of it.
        power: The mean square of its time course, given that it exists.
        active: Each source's probability of being in it.
        samples: Those of the recording in which it was found.
        location: `None` if it is widespread.
        centre: Of widespread activity: where it would lie if it were compact, if a method said.
    """

    probability: float
    kinds: Float[np.ndarray, "kinds"]
    columns: Float[np.ndarray, "places orientations"]
    power: float
    active: Float[np.ndarray, "sources"]
    samples: Int[np.ndarray, "samples"]
    location: Location | None
    centre: Float[np.ndarray, "3"] | None = None

    @property
    def share(self) -> float:
        """Of it that the estimate holds: all, unless it is likelier not to exist."""
        return min(2 * self.probability, 1)

    @property
    def kind(self) -> Kind:
        if self.location is None:
            return Kind.WIDESPREAD
        return max((Kind.COMPACT, Kind.DEEP, Kind.NOT_BRAIN), key=lambda kind: self.kinds[kind])


class Window:
    """A window's whitened data and the dictionary, in the components that the sources reach."""

    def __init__(
        self,
        dictionary: Dictionary,
        noise: WindowNoise,
        columns: Float[np.ndarray, "rank columns"],
        data: Data,
        samples: np.ndarray,
        knows_kinds: bool,
    ) -> None:
        """`columns` and `data` are behind the filters of `noise`."""
        self._knows_kinds = knows_kinds
        self._dictionary, self._noise, self._samples = dictionary, noise, samples
        basis = np.linalg.eigh(columns @ columns.T)[1][:, -COMPONENTS:].T @ noise.space
        variances, patterns = np.linalg.eigh(basis @ dictionary.diffuse_covariance @ basis.T)
        self._basis, self._unit = patterns.T @ basis, variances.mean()
        self._diffuse = np.maximum(variances, 0) / self._unit
        self._data = self._basis @ np.linalg.solve(noise.space, data)
        self._columns = self._basis @ dictionary.columns

    def sources(
        self, posterior: Posterior, displacement_mm: float, shift_mm: float
    ) -> list[Source]:
        """The candidates are weighed a time course at a time, and then what they all leave."""
        found = candidates(posterior, self._columns, self._dictionary.positions, displacement_mm)
        found = [one for one in found if one.signal.any()]
        courses = np.array([_course(one.signal) for one in found])
        left, taken = self._data - sum(one.signal for one in found), []
        sources, waiting = [], list(range(len(found)))
        while waiting:
            group = [n for n in waiting if abs(courses[n] @ courses[waiting[0]]) >= SAME_COURSE]
            waiting = [n for n in waiting if n not in group]
            signal = np.sum([found[n].signal for n in group], 0)
            taken.append(course := _course(signal))
            members = distinct([found[n] for n in group], shift_mm)
            sources += self._of_course((left + signal) @ course, course, members, posterior)
        if len(taken) < left.shape[1]:
            if taken:
                left = left - left @ np.linalg.pinv(taken) @ taken
            course = _course(np.sqrt(self._diffuse / (self._diffuse + 1))[:, None] * left)
            sources += self._of_course(left @ course, course, [], posterior)
        return sources

    def _of_course(
        self, field: np.ndarray, course: np.ndarray, members: list[Location], posterior: Posterior
    ) -> list[Source]:
        dictionary, count = self._dictionary, len(self._dictionary.shown)
        kinds = [one.weights @ kinds_at(one, dictionary) for one in members]
        maps = [self._map(*pair, posterior) for pair in zip(members, kinds, strict=True)]
        patterns = np.reshape([self._columns @ x.ravel() for x in maps], (-1, len(field))).T
        norms = np.linalg.norm(patterns, axis=0)
        patterns = patterns / norms
        sizes = np.linalg.solve(patterns.T @ patterns + 0.01 * np.eye(len(maps)), field @ patterns)
        sizes = np.maximum(np.abs(sizes), 3)
        factors = [
            size * np.column_stack([pattern, self._around(one)])
            for size, pattern, one in zip(sizes, patterns.T, members, strict=True)
        ]
        presence = [one.probability for one in members]
        vagueness = [3 * np.log(max(one.radius() / NEAR_RADIUS_MM, 1)) for one in members]
        own = min(((field @ self._basis) ** 2).sum() / (field @ field + 1e-30), 1)
        weighed = weigh(
            field,
            self._diffuse,
            factors,
            presence,
            vagueness,
            self._twins(members),
            own,
            self._knows_kinds,
        )
        power = float(np.mean(colour.weighted(course, self._noise.excess) ** 2))
        moments = weighed.amplitudes * sizes / norms
        sources = [
            Source(
                chance,
                kind,
                columns,
                power * moment**2,
                (posterior.active * one.owned)[:count]
                * dictionary.shown
                * chance
                / one.probability,
                self._samples,
                one,
            )
            for one, kind, chance, columns, moment in zip(
                members, kinds, weighed.existence, maps, moments, strict=True
            )
        ]
        if weighed.widespread >= IGNORED_BELOW:
            wide = self._widespread(weighed.diffuse, weighed.widespread, power)
            if members:
                lead = int(np.argmax(weighed.existence * sizes))
                sources[lead], wide = _rivals(sources[lead], wide, weighed.both[lead])
            sources.append(wide)
        least = min(IGNORED_BELOW, max((one.probability for one in sources), default=0))
        return [one for one in sources if one.probability >= least and one.power > 0]

    def _map(self, location: Location, kinds: np.ndarray, posterior: Posterior) -> np.ndarray:
        """Its part of the estimate, in the brain or else outside it, with a moment of 1 A·m."""
        vectors, is_outside = self._dictionary.vectors, self._dictionary.kinds == Kind.NOT_BRAIN
        kept = is_outside == (kinds.argmax() == Kind.NOT_BRAIN)
        course = _course(location.signal).astype(posterior.sources.dtype)
        estimate = np.reshape(posterior.sources @ course, vectors.shape[:2]).astype(float)
        columns = np.where(location.owned[:, None], estimate, 0)
        columns = columns * kept[:, None] if columns[kept].any() else columns
        return columns / np.linalg.norm(np.tensordot(columns, vectors, 2))

    def _around(self, location: Location) -> Float[np.ndarray, "components few"]:
        """The main patterns of the places near it, or of the same artefact."""
        dictionary, best = self._dictionary, location.sources[location.weights.argmax()]
        gaps = np.linalg.norm(dictionary.positions - location.position(), axis=1)
        weights = np.exp(-(gaps**2 - gaps.min() ** 2) / NEAR_MM**2 / 2)
        weights *= dictionary.kinds != Kind.NOT_BRAIN
        if dictionary.kinds[best] == Kind.NOT_BRAIN:
            weights = (dictionary.names == dictionary.names[best]) * 1.0
            weights *= gaps < 150 if dictionary.names[best] == "heart" else gaps < 30
            weights[best] = 1
        near = weights > 0.01 * weights.max()
        fields = self._columns.reshape(len(self._columns), len(gaps), -1)[:, near]
        fields = (fields * np.sqrt(weights[near, None])).reshape(len(fields), -1)
        patterns, sizes, _ = np.linalg.svd(fields, full_matrices=False)
        return (patterns * sizes * NEAR_SHARE**0.5 / np.linalg.norm(sizes))[:, :NEAR_PATTERNS]

    def _twins(self, members: list[Location]) -> np.ndarray:
        places = np.reshape([one.position() for one in members], (-1, 3))
        images = mirror_images(places, self._dictionary.positions[: len(self._dictionary.shown)])
        sides = (places - images)[:, 0]
        return (np.outer(sides, sides) < 0) & (cdist(places, images) < TWIN_MM)

    def _widespread(self, pull: np.ndarray, probability: float, power: float) -> Source:
        dictionary, count = self._dictionary, len(self._dictionary.shown)
        columns = np.zeros(dictionary.moments.shape)
        columns[:count] = dictionary.diffuse @ (pull @ self._basis) / self._unit
        sizes = np.linalg.norm(columns * dictionary.moments, axis=1)
        moment, active = sizes.sum(), probability * sizes[:count] / sizes.max()
        kinds = np.eye(len(Kind))[Kind.WIDESPREAD]
        about = (power * moment**2, active, self._samples, None)
        return Source(probability, kinds, columns / moment, *about)


def kinds_at(location: Location, dictionary: Dictionary) -> Float[np.ndarray, "points kinds"]:
    """Within the brain, the head's error can move a source between the cortex and the depth."""
    kinds = np.eye(len(Kind))[dictionary.kinds]
    inside = location.from_each_point(dictionary.positions, dictionary.areas) @ kinds
    own = kinds[location.sources]
    return np.where(own[:, [Kind.NOT_BRAIN]] > 0, own, inside)


def _course(signal: Data) -> Float[np.ndarray, "times"]:
    """The leading right singular vector, which a whole SVD takes ten times as long for."""
    last = [len(signal) - 1] * 2
    course = linalg.eigh(signal @ signal.T, subset_by_index=last)[1][:, 0] @ signal
    return course / norm if (norm := np.linalg.norm(course)) else np.eye(1, len(course))[0]


def _rivals(focal: Source, wide: Source, both: float) -> tuple[Source, Source]:
    """Two readings of one signal. The likelier stands for either, and the other for both."""
    assert focal.location is not None
    wide = replace(wide, centre=None if focal.kind == Kind.NOT_BRAIN else focal.location.position())
    either = focal.probability + wide.probability - both

    def for_both(first: Source, second: Source) -> tuple[Source, Source]:
        kinds = first.probability * first.kinds + (second.probability - both) * second.kinds
        first = replace(first, probability=either, kinds=kinds / either)
        return first, replace(second, probability=both)

    leads = focal.probability * focal.kinds.max() >= wide.probability - both
    if leads and focal.probability >= wide.probability:
        return for_both(focal, wide)
    return for_both(wide, focal)[::-1]
