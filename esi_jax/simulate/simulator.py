"""A simulator is a spatial sampler × a waveform sampler × a noise model."""

import enum
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Integer, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.pytree import EXACT
from esi_jax.simulate.neural_mass import RestingActivity
from esi_jax.simulate.noise import LeadFieldError, Noise
from esi_jax.simulate.patches import Layout, Patches, Rings, as_maps
from esi_jax.simulate.spans import Span, require_span, uniform
from esi_jax.simulate.waveforms import DampedSines, Waveform
from esi_jax.support.errors import require, require_count, require_number
from esi_jax.support.specs import DERIVED


class Sample(NamedTuple):
    """One simulated recording with its ground truth, or a batch of them.

    Attributes:
        sensors: X = LS + noise, in the units of the head's lead field.
        clean: LS.
        sources: S, in nA·m, on the sources of the head that the methods know.
        centres: The source at the centre of each patch.
        centres_mm: Where that centre truly is, also when it lies on a finer grid.
        active: Which of the rows of `centres` hold a patch.
        noise_level: The root mean square of `sensors − clean`.
    """

    sensors: Float[Array, "*batch channels times"]
    clean: Float[Array, "*batch channels times"]
    sources: Float[Array, "*batch sources times"]
    centres: Int[Array, "*batch patches"]
    centres_mm: Float[Array, "*batch patches 3"]
    active: Bool[Array, "*batch patches"]
    noise_level: Float[Array, "*batch"]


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

    def __post_init__(self) -> None:
        require_count("simulator.n_times", self.n_times)
        require_number("simulator.sfreq", self.sfreq, 1e-3)
        require_span("simulator.amplitude", self.amplitude, 1e-6)

    @property
    def times(self) -> Float[Array, "times"]:
        return jnp.arange(self.n_times) / self.sfreq

    def prepare(self, head: Head) -> "Simulator":
        """Check the settings against `head`, and build the bases and banks that samples share."""
        require(head.n_orientations == 1, "simulators need a head with fixed orientations")
        truth = head.truth or head
        self.space.check(truth)
        self.noise.check(truth)
        return replace(
            self,
            waveform=self.waveform.prepare(truth, self.times),
            background=self.background and self.background.prepare(truth, self.n_times, self.sfreq),
        )

    def __call__(self, key: PRNGKeyArray, head: Head) -> Sample:
        space_key, course_key, size_key, error_key, rest_key, noise_key = jax.random.split(key, 6)
        truth = head.truth or head
        (maps, centres, active), fields = self._place(space_key, head)
        courses = self.waveform(course_key, len(maps), self.times)
        courses *= uniform(size_key, self.amplitude, (len(maps), 1))
        nearby = truth.lead_field[:, truth.neighbours[centres]].transpose(1, 2, 0)
        fields = self.lead_field_error(error_key, fields, nearby)
        clean = signal = jnp.matmul(fields.T, courses, precision=EXACT)
        if self.background is not None:
            signal += self.background(rest_key, truth, clean)
        if self.repeat is not None:
            again = jax.random.fold_in(noise_key, self.repeat)
            noise_key = jnp.where(self.repeat > 0, again, noise_key)
        if self.owes_noise:
            sensors, owed = signal, self.noise.variance(noise_key, signal)
        else:
            sensors, owed = signal + self.noise(noise_key, truth, signal), jnp.zeros(())
        centres_mm = truth.positions[centres]
        if head.owners is not None:
            centres = head.owners[centres]
        # As a sum, XLA computes only the instants that are used.
        sources = functools.reduce(jnp.add, map(jnp.outer, maps, courses))
        noise_level = jnp.sqrt(((sensors - clean) ** 2).mean() + owed)
        return Sample(sensors, clean, sources, centres, centres_mm, active, noise_level)

    def _place(
        self, key: PRNGKeyArray, head: Head
    ) -> tuple[Layout, Float[Array, "patches channels"]]:
        """Maps on the head's own sources, with centres and fields on those that make the data."""
        truth = head.truth or head
        if head.owners is not None and type(self.space) is Patches:  # no map of the whole fine grid
            members, profiles, active = self.space.listed(key, truth)
            fields = (truth.lead_field.T[members] * profiles[..., None]).sum(1)
            maps = as_maps(head.owners[members], profiles, head.n_sources)
            return Layout(maps, members[:, 0], active), fields
        maps, centres, active = self.space(key, truth)
        fields = truth.project(maps.T).T
        if head.owners is not None:
            maps = jax.ops.segment_sum(maps.T, head.owners, head.n_sources).T
        return Layout(maps, centres, active), fields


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
        sample = jax.eval_shape(lambda key: self.function(key, head), jax.random.key(0))
        require(isinstance(sample, Sample), f"a simulator must return a Sample, not {type(sample)}")
        n_times, got = sample.sensors.shape[-1], (sample.sensors.shape, sample.sources.shape)
        wanted = ((head.n_channels, n_times), (head.n_sources, n_times))
        require(got == wanted, f"a simulator's sensors and sources must be {wanted}, not {got}")
        return replace(self, n_times=n_times)

    def __call__(self, key: PRNGKeyArray, head: Head) -> Sample:
        return self.function(key, head)


def _padded(sample: Sample, patches: int) -> Sample:
    spare = (0, patches - len(sample.active))
    return sample._replace(
        centres=jnp.pad(sample.centres, spare),
        centres_mm=jnp.pad(sample.centres_mm, (spare, (0, 0))),
        active=jnp.pad(sample.active, spare),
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


def draw_batch(
    simulator: Callable[[PRNGKeyArray, Head], Sample],
    key: PRNGKeyArray,
    indices: Int[Array, "batch"],
    head: Head,
) -> Sample:
    """The samples with these indices. A sample depends on its index, never on its batch."""
    return jax.vmap(lambda index: simulator(jax.random.fold_in(key, index), head))(indices)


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
