"""What the sources do: samplers of time courses. Amplitudes are set by the simulator."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.pytree import EXACT
from esi_jax.simulate.spans import Span, bounds, log_uniform, require_span, uniform
from esi_jax.support.errors import require, require_choice, require_count, require_number
from esi_jax.support.specs import DERIVED

Times = Float[Array, "times"]
Courses = Float[Array, "count times"]


class Waveform:
    """Draws `count` time courses, whose peaks are of order 1, at `times` in seconds."""

    def prepare(self, head: Head, times: Times) -> "Waveform":
        """Do, once, the work that every sample shares."""
        return self

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        raise NotImplementedError


def _require_within(name: str, centre: Span, times: Times) -> None:
    require(
        bounds(centre)[1] <= times[-1],
        f"{name} reaches {bounds(centre)[1]:g} s, but a sample ends at {times[-1]:g} s; "
        "change it, simulator.n_times or simulator.sfreq",
    )


@dataclass(frozen=True, eq=False)
class DampedSines(Waveform):
    """g(t) = sin(2π f t + φ) exp(−(t − t₀)² / ω²), with a uniform phase (Deep-MEG, eq. 12).

    Attributes:
        frequency: f, in Hz.
        centre: t₀, in seconds.
        width: ω, in seconds.
        correlation: Pearson's r between the first source and each other one, made exact by
            mixing; `None` leaves the sources independent.
    """

    frequency: Span = (5, 15)
    centre: Span = (0.06, 0.14)
    width: Span = (0.03, 0.06)
    correlation: Span | None = None

    def __post_init__(self) -> None:
        require_span("simulator.waveform.frequency", self.frequency)
        require_span("simulator.waveform.centre", self.centre)
        require_span("simulator.waveform.width", self.width, 1e-6)
        if self.correlation is not None:
            require_span("simulator.waveform.correlation", self.correlation, -1.0, 1.0)

    def prepare(self, head: Head, times: Times) -> "DampedSines":
        _require_within("simulator.waveform.centre", self.centre, times)
        return self

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        *keys, correlation_key = jax.random.split(key, 5)
        spans = (self.frequency, (0.0, 2 * np.pi), self.centre, self.width)
        frequency, phase, centre, width = (
            uniform(k, span, (count, 1)) for k, span in zip(keys, spans, strict=True)
        )
        envelope = jnp.exp(-(((times - centre) / width) ** 2))
        courses = jnp.sin(2 * jnp.pi * frequency * times + phase) * envelope
        if self.correlation is None:
            return courses
        return _correlate(courses, uniform(correlation_key, self.correlation, (count, 1)))


def _correlate(courses: Courses, correlation: Float[Array, "count 1"]) -> Courses:
    courses = courses - courses.mean(1, keepdims=True)
    norms = jnp.linalg.norm(courses, axis=1, keepdims=True)
    first = courses[0] / norms[0]
    rest = courses[1:] - (courses[1:] * first).sum(1, keepdims=True) * first
    rest /= jnp.linalg.norm(rest, axis=1, keepdims=True)
    mixed = correlation[1:] * first + jnp.sqrt(1 - correlation[1:] ** 2) * rest
    return courses.at[1:].set(mixed * norms[1:])


@dataclass(frozen=True, eq=False)
class BasisMix(Waveform):
    """φ = Σ ζₘ Θₘ: uniform mixes of a few temporal basis functions (Huang et al., §II-D).

    The paper does not give the range of ζ; it is −1 to 1 here, so both polarities occur.

    Attributes:
        n_functions: Rows of Θ when they come from `examples`.
        examples: Without a recording, Θ is the leading singular vectors of 512 of these.
        estimator: `sefa` or `svd`: how Θ is taken from a recording.
        basis: Θ itself, when it has been taken from a recording.
    """

    n_functions: int = 4
    examples: Waveform = field(default_factory=DampedSines)
    estimator: str = "sefa"
    basis: Float[Array, "functions times"] | None = field(default=None, metadata=DERIVED)

    def __post_init__(self) -> None:
        require_count("simulator.waveform.n_functions", self.n_functions)
        require_choice("simulator.waveform.estimator", self.estimator, ["sefa", "svd"])

    def prepare(self, head: Head, times: Times) -> "BasisMix":
        if self.basis is not None:
            return self
        examples = self.examples.prepare(head, times)
        courses = jax.jit(examples.__call__, static_argnums=1)(jax.random.key(0), 512, times)
        basis = np.linalg.svd(courses, full_matrices=False)[2][: self.n_functions]
        # Fix the signs, which differ between linear algebra libraries.
        signs = np.sign(basis[np.arange(len(basis)), np.abs(basis).argmax(1)])
        return replace(self, basis=jnp.asarray(basis * signs[:, None]))

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        if self.basis is None:
            raise RuntimeError("call `prepare(head)` on the simulator first")
        weights = uniform(key, (-1.0, 1.0), (count, len(self.basis)))
        return jnp.matmul(weights, self.basis / jnp.abs(self.basis).max(), precision=EXACT)


@dataclass(frozen=True, eq=False)
class Bumps(Waveform):
    """f(t) = exp(−(6 (t − c) / w)² / 2) (Reynaud et al., eq. 5), with c and w in seconds."""

    centre: Span = (0.125, 0.375)
    width: Span = (0.049, 0.051)

    def __post_init__(self) -> None:
        require_span("simulator.waveform.centre", self.centre)
        require_span("simulator.waveform.width", self.width, 1e-6)

    def prepare(self, head: Head, times: Times) -> "Bumps":
        _require_within("simulator.waveform.centre", self.centre, times)
        return self

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        centre_key, width_key = jax.random.split(key)
        centre = uniform(centre_key, self.centre, (count, 1))
        return jnp.exp(
            -0.5 * (6 * (times - centre) / uniform(width_key, self.width, (count, 1))) ** 2
        )


@dataclass(frozen=True, eq=False)
class Steady(Waveform):
    """A constant 1, for single instants."""

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        return jnp.ones((count, len(times)))


@dataclass(frozen=True, eq=False)
class SmoothCourses(Waveform):
    """Random sums of cosines with a root mean square of 1, as a window on a response holds.

    Attributes:
        cosines: How many of the slowest take part; drawn evenly in the logarithm. Well below 1,
            as in a very short window, all sources have the same course.
        oscillating: The probability that each source's cosines lie around a frequency of its own,
            as in a rhythm or a seizure, and not around zero.
    """

    cosines: Span = (0.4, 12)
    oscillating: int | float = 0

    def __post_init__(self) -> None:
        require_span("simulator.waveform.cosines", self.cosines, 1e-3)
        require_number("simulator.waveform.oscillating", self.oscillating, 0, 1)

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        width_key, mix_key, lot_key, centre_key = jax.random.split(key, 4)
        orders = jnp.arange(min(len(times), round(2 * bounds(self.cosines)[1]) + 1))
        centres = jax.random.uniform(centre_key, (count, 1), maxval=0.75 * (len(orders) - 1))
        centres *= jax.random.bernoulli(lot_key, float(self.oscillating))
        sizes = jnp.exp(-(((orders - centres) / log_uniform(width_key, self.cosines)) ** 2) / 2)
        waves = jnp.cos(jnp.pi * orders[:, None] * (jnp.arange(len(times)) + 0.5) / len(times))
        courses = jax.random.normal(mix_key, (count, len(orders))) * sizes @ waves
        return courses / jnp.sqrt((courses**2).mean(1, keepdims=True) + 1e-12)
