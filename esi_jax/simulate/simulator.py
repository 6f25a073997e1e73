"""A simulator is a spatial sampler × a waveform sampler × a noise model."""

import enum
import functools
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Integer, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.pytree import EXACT
from esi_jax.simulate.additions import Activity, Addition, Kind, Response
from esi_jax.simulate.baseline import Baseline
from esi_jax.simulate.neural_mass import RestingActivity
from esi_jax.simulate.noise import LeadFieldError, Noise
from esi_jax.simulate.orientations import with_random_orientations
from esi_jax.simulate.patches import Layout, Patches, Rings
from esi_jax.simulate.spans import Span, require_span, uniform
from esi_jax.simulate.true_head import TrueHead
from esi_jax.simulate.waveforms import DampedSines, Waveform
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require, require_count, require_number
from esi_jax.support.specs import DERIVED

# Folded into keys, which leaves all other draws as they were.
_TRUE_HEAD, _ADDITIONS, _FREE = 1001, 1002, 1003


class Sample(NamedTuple):
    """One simulated recording with its ground truth, or a batch of them.

    Attributes:
        sensors: X = LS + noise, in the units of the head's lead field.
        clean: LS.
        sources: S, in nA·m, on the sources of the head that the methods know. A source with a free
            orientation has three rows, along x, y and z.
        centres: The source at the centre of each patch.
        centres_mm: Where that centre truly is, also when it lies on a finer grid.
        active: Which of the rows of `centres` hold a compact source.
        noise_level: The root mean square of `sensors − clean`.
        kinds: The `Kind` of each row, which additions may make widespread, deep or not brain.
    """

    sensors: Float[Array, "*batch channels times"]
    clean: Float[Array, "*batch channels times"]
    sources: Float[Array, "*batch sources times"]
    centres: Int[Array, "*batch patches"]
    centres_mm: Float[Array, "*batch patches 3"]
    active: Bool[Array, "*batch patches"]
    noise_level: Float[Array, "*batch"]
    kinds: Int[Array, "*batch patches"] | None = None


@dataclass(frozen=True, eq=False)
class Simulator:
    """S = Σₖ aₖ wₖ φₖ and X = LS + noise, with maps w from `space` and courses φ from `waveform`.

    Attributes:
        n_times: Samples in a recording.
        sfreq: Their rate, in Hz.
        amplitude: a, in nA·m, for each patch.
        background: Activity of the whole brain that reaches the sensors but not the target.
        start: When, in seconds, samples begin in the recording whose temporal basis they have.
        repeat: How often a finite training set has shown this sample before. Its noise is new
            each time.
        owes_noise: Leave the sensors' noise to the caller; `noise_level` counts it all the same.
        additions: By any name: what else the samples hold, such as `Eyes()`. `None` leaves one out.
        snr_window: The SNR holds in the loudest stretch of this many samples, and not over all.
        baseline: With this, the noise is filtered and whitened as a recording's is, and
            `noise_level` is what its baseline shows.
        faintest_db: Whatever is weaker than this at the sensors, against the noise (true or stated,
            whichever is more) and a tenth of the signal, counts as background: its row is not
            `active`, and has no kind.
    """

    n_times: int = 40
    sfreq: int | float = 200
    amplitude: Span = 10
    space: Patches | Rings = field(default_factory=Patches)
    waveform: Waveform = field(default_factory=DampedSines)
    noise: Noise = field(default_factory=Noise)
    background: RestingActivity | None = None
    lead_field_error: LeadFieldError = field(default_factory=LeadFieldError)
    start: int | float | None = field(default=None, metadata=DERIVED)
    repeat: Int[Array, ""] | None = field(default=None, metadata=DERIVED)
    owes_noise: bool = field(default=False, metadata=DERIVED)
    additions: Mapping[str, Addition | None] | None = None
    snr_window: int | None = field(default=None, metadata=DERIVED)
    baseline: Baseline | None = None
    faintest_db: int | float | None = None

    def __post_init__(self) -> None:
        require_count("simulator.n_times", self.n_times)
        require_number("simulator.sfreq", self.sfreq, 1e-3)
        require_number("simulator.faintest_db", self.faintest_db or 0, -100, 100)
        require_span("simulator.amplitude", self.amplitude, 1e-6)
        require(
            isinstance(self.additions, Mapping | None)
            and all(isinstance(x, Addition) for x in self._additions.values()),
            f"simulator.additions must be like {{'eyes': Eyes()}}, got {self.additions!r}",
        )

    @property
    def times(self) -> Float[Array, "times"]:
        return jnp.arange(self.n_times) / self.sfreq

    def prepare(self, head: Head) -> "Simulator":
        """Check the settings against `head`, and build the bases and banks that samples share."""
        truth = (head.truth or head).bare()
        if head.n_orientations > 1:
            truth = with_random_orientations(jax.random.key(0), truth)[0]
        require(
            self.baseline is None
            or (self.noise.covariance is None and self.noise.recorded is None),
            "simulator.baseline makes its own noise, and takes no covariance or recorded noise",
        )
        self.space.check(truth)
        self.noise.check(truth)
        return replace(
            self,
            waveform=self.waveform.prepare(truth, self.times),
            background=self.background and self.background.prepare(truth, self.n_times, self.sfreq),
            additions=self.additions and {k: x.prepare(head) for k, x in self._additions.items()},
        )

    @property
    def _additions(self) -> dict[str, Addition]:
        return {name: x for name, x in (self.additions or {}).items() if x is not None}

    def __call__(self, key: PRNGKeyArray, head: Head) -> Sample:
        if head.n_orientations > 1:
            fixed, directions = with_random_orientations(jax.random.fold_in(key, _FREE), head)
            sample = self(key, fixed)
            vectors = directions[..., None] * sample.sources[:, None]
            return sample._replace(sources=vectors.reshape(head.n_columns, -1))
        space_key, course_key, size_key, error_key, rest_key, noise_key = jax.random.split(key, 6)
        true = TrueHead.drawn(jax.random.fold_in(space_key, _TRUE_HEAD), head)
        (maps, centres, active), fields = self._place(space_key, true)
        courses = self.waveform(course_key, len(maps), self.times)
        courses *= uniform(size_key, self.amplitude, (len(maps), 1))
        nearby = true.fields(true.mesh.neighbours[centres])
        fields = self.lead_field_error(error_key, fields, nearby, true.mesh)
        clean = jnp.matmul(fields.T, courses, precision=EXACT)
        # As a sum, XLA computes only the instants that are used.
        sources = functools.reduce(jnp.add, map(jnp.outer, maps, courses))
        rows = (true.owners(centres), true.positions(centres), active)
        sample = Sample(clean, clean, sources, *rows, jnp.zeros(()), active * int(Kind.COMPACT))
        energies = (fields**2).sum(1) * (courses**2).sum(1)
        if self._additions:
            energy = jnp.where(active.any(), (clean**2).sum(), 1.0)
            response = Response(
                true, self.waveform, self.times, centres, active, fields, courses, energy
            )
            own_key = jax.random.fold_in(rest_key, _ADDITIONS)
            sample, added = self._with_additions(own_key, sample, response)
            energies = jnp.concatenate([energies, added])
        if self.background is not None:
            resting = self.background(rest_key, true.mesh, sample.clean)
            sample = sample._replace(sensors=sample.sensors + resting)
        noisy = self._with_noise(noise_key, sample, true.mesh)
        if self.faintest_db is None:
            return noisy
        power = jnp.maximum(((noisy.sensors - sample.sensors) ** 2).mean(), noisy.noise_level**2)
        masking = (power + sample.sensors**2 / 10).sum()
        is_seen = energies > 10 ** (self.faintest_db / 10) * masking
        return noisy._replace(active=noisy.active & is_seen, kinds=is_seen * noisy.kinds)  # type: ignore[operator]

    def _place(
        self, key: PRNGKeyArray, true: TrueHead
    ) -> tuple[Layout, Float[Array, "patches channels"]]:
        """Maps on the head's own sources, with centres and fields on those that make the data."""
        if true.known.owners is not None and type(self.space) is Patches:  # no map of the fine mesh
            members, profiles, active = self.space.listed(key, true.mesh)
            centres = members[:, 0]
        else:
            profiles, centres, active = self.space(key, true.mesh)
            if true.known.owners is None:
                return Layout(profiles, centres, active), true.mesh.project(profiles.T).T
            members = jnp.broadcast_to(jnp.arange(true.mesh.n_sources), profiles.shape)
        maps = true.patch_maps(members, profiles)
        return Layout(maps, centres, active), true.patch_fields(members, profiles)

    @exact
    def _with_additions(
        self, key: PRNGKeyArray, sample: Sample, response: Response
    ) -> tuple[Sample, Array]:
        """Return the sample with them, and the energy at the sensors of each of its new rows."""
        # By its name, so that leaving one out does not change the others.
        added = [
            addition(jax.random.fold_in(key, zlib.crc32(name.encode())), response)
            for name, addition in self._additions.items()
        ]

        def total(parts: list[Activity], patterns: str) -> Array | float:
            if not parts:
                return 0.0
            courses = jnp.concatenate([part.courses for part in parts])
            return jnp.concatenate([getattr(part, patterns) for part in parts]).T @ courses

        targets = [part for part in added if part.maps is not None]
        clean = sample.clean + total(targets, "fields")
        sensors = clean + total([part for part in added if part.maps is None], "fields")
        sample = sample._replace(
            sensors=sensors, clean=clean, sources=sample.sources + total(targets, "maps")
        )
        rows = [part for part in added if part.kind]
        energies = [((x.fields @ x.fields.T) * (x.courses @ x.courses.T)).sum() for x in rows]
        return _with_rows(sample, rows, response.head.known), jnp.array(energies)

    def _with_noise(self, key: PRNGKeyArray, sample: Sample, head: Head) -> Sample:
        if self.repeat is not None:
            key = jnp.where(self.repeat > 0, jax.random.fold_in(key, self.repeat), key)
        # Artefacts do not count as signal, or the noise would grow with them.
        signal = sample.clean if self._additions else sample.sensors
        if self.snr_window is not None and self.snr_window < self.n_times:
            power = (signal**2).sum(0)
            loudest = jnp.convolve(
                power, jnp.ones(self.snr_window) / self.snr_window, "valid"
            ).max()
            signal *= jnp.sqrt(loudest / jnp.maximum(power.mean(), 1e-30))
        if self.baseline is not None:
            noise, level = self.baseline(key, self.noise, head, signal)
            return sample._replace(sensors=sample.sensors + noise, noise_level=level)
        if self.owes_noise:
            power = ((sample.sensors - sample.clean) ** 2).mean() + self.noise.variance(key, signal)
            return sample._replace(noise_level=jnp.sqrt(power))
        sensors = sample.sensors + self.noise(key, head, signal)
        level = jnp.sqrt(((sensors - sample.clean) ** 2).mean())
        return sample._replace(sensors=sensors, noise_level=level)


def _with_rows(sample: Sample, parts: list[Activity], head: Head) -> Sample:
    """Each with the known source that is nearest to it."""
    if not parts:
        return sample
    assert sample.kinds is not None
    positions = jnp.array([part.position_mm for part in parts])
    kinds = jnp.array([part.courses.any() * int(part.kind) for part in parts])
    nearest = ((head.positions**2).sum(1) - 2 * positions @ head.positions.T).argmin(1)
    return sample._replace(
        centres=jnp.concatenate([sample.centres, nearest]),
        centres_mm=jnp.concatenate([sample.centres_mm, positions]),
        active=jnp.concatenate([sample.active, kinds == Kind.COMPACT]),
        kinds=jnp.concatenate([sample.kinds, kinds]),
    )


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each sample comes from one of `parts`, picked in proportion to its weight."""

    parts: Mapping[str, Simulator]
    weights: Mapping[str, int | float]

    def __post_init__(self) -> None:
        require(
            self.parts and set(self.parts) == set(self.weights),
            f"simulator.weights must name each of simulator.parts: {', '.join(self.parts)}",
        )
        for name, weight in self.weights.items():
            require_number(f"simulator.weights.{name}", weight)
        require(sum(self.weights.values()) > 0, "simulator.weights are all zero")
        clocks = {(part.n_times, part.sfreq) for part in self.parts.values()}
        require(len(clocks) == 1, f"a mixture's parts must share n_times and sfreq, got {clocks}")

    @property
    def n_times(self) -> int:
        return next(iter(self.parts.values())).n_times

    @property
    def sfreq(self) -> int | float:
        return next(iter(self.parts.values())).sfreq

    def prepare(self, head: Head) -> "Mixture":
        return replace(self, parts={name: part.prepare(head) for name, part in self.parts.items()})

    def __call__(self, key: PRNGKeyArray, head: Head) -> Sample:
        choice_key, sample_key = jax.random.split(key)
        weights = jnp.array([self.weights[name] for name in self.parts], float)
        choice = jax.random.categorical(choice_key, jnp.log(weights))
        samples = [part(sample_key, head) for part in self.parts.values()]
        most = max(len(sample.active) for sample in samples)
        samples = [_padded(sample, most) for sample in samples]
        return jax.tree.map(lambda *options: jax.lax.select_n(choice, *options), *samples)


@dataclass(frozen=True, eq=False)
class Custom:
    """A user's function `(key, head) -> Sample`, with the rate of its samples in Hz."""

    function: Callable[[PRNGKeyArray, Head], Any]
    sfreq: int | float
    n_times: int = field(default=0, metadata=DERIVED)

    def __post_init__(self) -> None:
        require_number("sfreq", self.sfreq, 1e-3)

    def prepare(self, head: Head) -> "Custom":
        sample = jax.eval_shape(lambda key: self(key, head.bare()), jax.random.key(0))
        require(isinstance(sample, Sample), f"a simulator must return a Sample, not {type(sample)}")
        n_times, got = sample.sensors.shape[-1], (sample.sensors.shape, sample.sources.shape)
        wanted = ((head.n_channels, n_times), (head.n_columns, n_times))
        require(got == wanted, f"a simulator's sensors and sources must be {wanted}, not {got}")
        return replace(self, n_times=n_times)

    def __call__(self, key: PRNGKeyArray, head: Head) -> Sample:
        return self.function(
            key, TrueHead.drawn(jax.random.fold_in(key, _TRUE_HEAD), head).on_known_sources()
        )


def _padded(sample: Sample, patches: int) -> Sample:
    spare = (0, patches - len(sample.active))
    return sample._replace(
        centres=jnp.pad(sample.centres, spare),
        centres_mm=jnp.pad(sample.centres_mm, (spare, (0, 0))),
        active=jnp.pad(sample.active, spare),
        kinds=None if sample.kinds is None else jnp.pad(sample.kinds, spare),
    )


class Stream(enum.IntEnum):
    """Independent random streams of one seed, so that no test sample is ever trained on."""

    TRAIN = 0
    VALIDATION = 1
    TEST = 2
    WEIGHTS = 3
    STEP = 4

    def key(self, seed: int | Integer[Array, ""]) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.key(seed), self)


def for_stream(simulator: Any, stream: Stream) -> Any:
    """Return the simulator or, outside training, any part of a finite one that is held out."""
    return simulator if stream == Stream.TRAIN else getattr(simulator, "unseen", None) or simulator


@exact
def draw_batch(
    simulator: Callable[[PRNGKeyArray, Head], Sample],
    key: PRNGKeyArray,
    indices: Int[Array, "batch"],
    head: Head,
) -> Sample:
    """The samples with these indices. A sample depends on its index, never on its batch."""
    return jax.vmap(lambda index: simulator(jax.random.fold_in(key, index), head))(indices)


@exact
def draw_from_set(
    simulator: Callable[[PRNGKeyArray, Head], Sample],
    size: int,
    key: PRNGKeyArray,
    indices: Int[Array, "batch"],
    head: Head,
) -> Sample:
    """Cycle through the first `size` samples: the same sources, under new sensor noise.

    A user's function adds its noise out of sight, so that is repeated too.
    """

    def at_repeat(part: Any, repeat: Int[Array, ""]) -> Any:
        if isinstance(part, Mixture):
            return replace(part, parts={k: at_repeat(x, repeat) for k, x in part.parts.items()})
        return replace(part, repeat=repeat) if isinstance(part, Simulator) else part

    def draw(index: Int[Array, ""]) -> Sample:
        return at_repeat(simulator, index // size)(jax.random.fold_in(key, index % size), head)

    return jax.vmap(draw)(indices)
