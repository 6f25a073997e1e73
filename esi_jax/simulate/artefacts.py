"""Additions for which the cortex has no place: deep sources, eyes, heart, muscle, bad channels."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.sites import DEEP, EYES, HEART, MUSCLES, Site
from esi_jax.simulate.additions import Activity, Addition, Response
from esi_jax.simulate.spans import Span
from esi_jax.simulate.waveforms import Times
from esi_jax.support.errors import require, require_count
from esi_jax.support.specs import DERIVED


def _origin(head: Head, addition: Addition) -> Any:
    require(
        head.origin,
        f"{type(addition).__name__} needs a head as make_head returns it, with its sensors' types",
    )
    return head.origin


def _bump(times: Times, lots: Float[Array, "2"], widths: tuple[float, float]) -> Times:
    """A Gaussian anywhere in the sample, with a width between these, in seconds."""
    width = widths[0] + lots[0] * (widths[1] - widths[0])
    return jnp.exp(-(((times - lots[1] * times[-1]) / width) ** 2))


@dataclass(frozen=True, eq=False)
class _AtSites(Addition):
    """One of `sites`, with a random orientation."""

    sites: ClassVar[tuple[Site, ...]]

    fields: Float[Array, "sites 3 channels"] | None = field(default=None, metadata=DERIVED)
    positions: Float[Array, "sites 3"] | None = field(default=None, metadata=DERIVED)

    def prepare(self, head: Head) -> Addition:
        if self.fields is not None and head.origin is None:
            return self
        positions, fields = _origin(head, self).whitened.site_fields(self.sites)
        return replace(self, fields=jnp.asarray(fields, "f"), positions=jnp.asarray(positions, "f"))

    def course(self, key: PRNGKeyArray, response: Response) -> Float[Array, "times"]:
        raise NotImplementedError

    def draw(self, key: PRNGKeyArray, response: Response) -> Activity:
        if self.fields is None or self.positions is None:
            raise RuntimeError("call `prepare(head)` on the simulator first")
        own_key, course_key = jax.random.split(key)
        lots = jax.random.uniform(own_key, (4,))
        site, course = (lots[0] * len(self.fields)).astype(int), self.course(course_key, response)
        pattern = (2 * lots[1:] - 1) @ self.fields[site]
        return Activity(pattern[None], course[None], self.sites[0].kind, self.positions[site])


@dataclass(frozen=True, eq=False)
class DeepSource(_AtSites):
    """In the hippocampus, amygdala, thalamus, striatum, brainstem or cerebellum."""

    sites = DEEP

    probability: int | float = 0.2
    relative_db: Span = (-15, 0)

    def course(self, key: PRNGKeyArray, response: Response) -> Float[Array, "times"]:
        return response.waveform(key, 1, response.times)[0]


@dataclass(frozen=True, eq=False)
class Eyes(_AtSites):
    """Both eyes as parallel dipoles: the bump of a blink, or the step of a saccade."""

    sites = EYES

    probability: int | float = 0.3
    relative_db: Span = (-15, 6)

    def course(self, key: PRNGKeyArray, response: Response) -> Float[Array, "times"]:
        lots, times = jax.random.uniform(key, (3,)), response.times
        step = jax.nn.sigmoid((times - lots[1] * times[-1]) / 0.01)
        return jnp.where(lots[2] < 0.5, _bump(times, lots[:2], (0.05, 0.15)), step)


@dataclass(frozen=True, eq=False)
class Heart(_AtSites):
    """One QRS complex, from a dipole in the chest."""

    sites = HEART

    probability: int | float = 0.15
    relative_db: Span = (-20, 0)

    def course(self, key: PRNGKeyArray, response: Response) -> Float[Array, "times"]:
        peak = _bump(response.times, jax.random.uniform(key, (2,)), (0.008, 0.015))
        return peak - 0.3 * peak**0.2


@dataclass(frozen=True, eq=False)
class Muscle(_AtSites):
    """A burst of broadband noise from the temple, the forehead, the jaw or the neck."""

    sites = MUSCLES

    probability: int | float = 0.2
    relative_db: Span = (-20, -3)

    def course(self, key: PRNGKeyArray, response: Response) -> Float[Array, "times"]:
        lots = jax.random.uniform(key, (len(response.times) + 2,))
        return (lots[2:] - 0.5) * _bump(response.times, lots[:2], (0.05, 0.5))


@dataclass(frozen=True, eq=False)
class BadChannels(Addition):
    """Channels that drift, each by a random walk, and that nobody has marked.

    Attributes:
        count: How many, of which some are much worse than others.
    """

    probability: int | float = 0.3
    relative_db: Span = (-15, 3)
    count: int = 2
    patterns: Float[Array, "channels channels"] | None = field(default=None, metadata=DERIVED)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("BadChannels' count", self.count)

    def prepare(self, head: Head) -> Addition:
        if self.patterns is not None and head.origin is None:
            return self
        patterns = _origin(head, self).whitened.whitener.T
        sizes = np.linalg.norm(patterns, axis=1, keepdims=True)
        return replace(self, patterns=jnp.asarray(patterns / sizes, "f"))

    def draw(self, key: PRNGKeyArray, response: Response) -> Activity:
        if self.patterns is None:
            raise RuntimeError("call `prepare(head)` on the simulator first")
        lots = jax.random.uniform(key, (self.count, len(response.times) + 3))
        channels = (lots[:, 0] * len(self.patterns)).astype(int)
        walks = 3 * (lots[:, 2:3] - 0.5) + jnp.cumsum(lots[:, 3:] - 0.5, axis=1)
        return Activity(self.patterns[channels], lots[:, 1:2] ** 2 * walks)
