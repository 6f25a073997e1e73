"""What a real recording holds beside a few compact sources. Any simulator can add these."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.sites import Kind
from esi_jax.simulate.noise import LeadFieldError
from esi_jax.simulate.spans import Span, bounds, require_span
from esi_jax.simulate.true_head import TrueHead
from esi_jax.simulate.waveforms import Times, Waveform
from esi_jax.support.errors import require_number


class Response(NamedTuple):
    """The compact sources that an addition joins. `centres` are on the true head."""

    head: TrueHead
    waveform: Waveform
    times: Times
    centres: Int[Array, "patches"]
    active: Bool[Array, "patches"]
    fields: Float[Array, "patches channels"]
    courses: Float[Array, "patches times"]
    energy: Float[Array, ""]


class Activity(NamedTuple):
    """Fields with their time courses.

    Attributes:
        kind: With `position_mm`, the row that it gets in the sample. `NONE` gets no row.
        maps: On the known sources, if it is part of the target.
    """

    fields: Float[Array, "count channels"]
    courses: Float[Array, "count times"]
    kind: Kind = Kind.NONE
    position_mm: Float[Array, "3"] | None = None
    maps: Float[Array, "count sources"] | None = None


@dataclass(frozen=True, eq=False)
class Addition:
    """Subclasses define `draw`, whose result is scaled to `relative_db`.

    Attributes:
        probability: That a sample holds it.
        relative_db: Its energy at the sensors, against that of the compact sources.
        distortion: Of its fields, as in `LeadFieldError`.
        in_target: If false, it reaches the sensors alone, and `Sample.sources` lacks it.
    """

    probability: int | float = 1
    relative_db: Span = 0
    distortion: Span = field(default=0, kw_only=True)
    in_target: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        name = type(self).__name__
        require_number(f"{name}'s probability", self.probability, 0, 1)
        require_span(f"{name}'s relative_db", self.relative_db, -100.0, 100.0)
        require_span(f"{name}'s distortion", self.distortion)

    def prepare(self, head: Head) -> "Addition":
        """Do, once, the work that every sample shares."""
        return self

    def draw(self, key: PRNGKeyArray, response: Response) -> Activity:
        raise NotImplementedError

    def reference(self, response: Response) -> Float[Array, ""]:
        """The energy that is 0 dB."""
        return response.energy

    def __call__(self, key: PRNGKeyArray, response: Response) -> Activity:
        """With courses of zero where the sample does not hold it."""
        own_key, level_key = jax.random.split(key)
        activity = self.draw(own_key, response)
        if bounds(self.distortion)[1] > 0:
            distort = LeadFieldError(distortion=self.distortion)
            error_key, mesh = jax.random.fold_in(key, 2), response.head.mesh
            fields = distort(error_key, activity.fields, activity.fields[:, None], mesh)
            activity = activity._replace(fields=fields)
        activity = activity if self.in_target else activity._replace(maps=None)
        lot, level = jax.random.uniform(level_key, (2,))
        low, high = bounds(self.relative_db)
        wanted = self.reference(response) * 10 ** ((low + level * (high - low)) / 10)
        # A channel that training has masked sees no source at all.
        fields = activity.fields * response.head.known.lead_field.any(1)
        energy = ((fields @ fields.T) * (activity.courses @ activity.courses.T)).sum()
        gain = (lot < self.probability) * jnp.sqrt(wanted / jnp.maximum(energy, 1e-20))
        return activity._replace(fields=fields, courses=gain * activity.courses)
