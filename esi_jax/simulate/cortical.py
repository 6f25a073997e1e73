"""Additions on the cortex."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.geometry import mirror_images
from esi_jax.simulate.additions import Activity, Addition, Kind, Response
from esi_jax.simulate.patches import patch_profile
from esi_jax.simulate.spans import Span, bounds, require_span, uniform
from esi_jax.simulate.true_head import Members, Profiles
from esi_jax.support.errors import require, require_count
from esi_jax.support.specs import DERIVED

TAPER = 1.5
FOLD = 14  # neighbouring sources, whose normals span all directions between them


def _patches(key: PRNGKeyArray, mesh: Head, centres: Array, area: Span) -> tuple[Members, Profiles]:
    members, areas = mesh.nearest[centres], uniform(key, area, (len(centres),))
    profiles = jax.vmap(patch_profile, (0, 0, 0, None))(
        mesh.areas[members], mesh.nearest_mm[centres], areas, jnp.array(TAPER)
    )
    return members, profiles


def _mirror_sites(mesh: Head, sources: Int[Array, "count"]) -> Int[Array, "count"]:
    images = mirror_images(mesh.positions[sources], mesh.positions)
    return ((mesh.positions**2).sum(1) - 2 * images @ mesh.positions.T).argmin(1)


def _anywhere(key: PRNGKeyArray, mesh: Head, count: int) -> Int[Array, "count"]:
    return (jax.random.uniform(key, (count,)) * mesh.n_sources).astype(int)


@dataclass(frozen=True, eq=False)
class WeakSources(Addition):
    """Many dipoles that are locked to the response, each with a course like a compact source's.

    Attributes:
        count: How many.
    """

    relative_db: Span = (-12, 3)
    count: int = 24

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("WeakSources' count", self.count)

    def draw(self, key: PRNGKeyArray, response: Response) -> Activity:
        place_key, course_key = jax.random.split(key)
        head, ones = response.head, jnp.ones((self.count, 1))
        members = _anywhere(place_key, head.mesh, self.count)[:, None]
        courses = response.waveform(course_key, self.count, response.times)
        return Activity(
            head.patch_fields(members, ones), courses, maps=head.patch_maps(members, ones)
        )


@dataclass(frozen=True, eq=False)
class Mirrored(Addition):
    """A twin of the first compact source in the other hemisphere, against which it is measured.

    Attributes:
        area: In cm².
        delay: Of its course, in seconds.
        symmetry: How far its current is the mirror image of the first source's. At 0 it follows
            its own folds, which on another person's head are tilted independently.
    """

    probability: int | float = 0.4
    relative_db: Span = (-8, 2)
    area: Span = (1, 12)
    delay: Span = (-0.01, 0.01)
    symmetry: Span = 0
    normals: Float[Array, "heads sources 3"] | None = field(default=None, metadata=DERIVED)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_span("Mirrored's area", self.area)
        require_span("Mirrored's delay", self.delay, -10.0, 10.0)
        require_span("Mirrored's symmetry", self.symmetry, 0.0, 1.0)

    def prepare(self, head: Head) -> Addition:
        if not bounds(self.symmetry)[1] or (self.normals is not None and head.origin is None):
            return self
        require(
            head.origin and head.n_orientations == 1,
            "Mirrored's symmetry needs a head as make_head returns it, with fixed orientations",
        )
        return replace(self, normals=jnp.asarray(head.origin.whitened.true_normals(), "f"))

    def reference(self, response: Response) -> Float[Array, ""]:
        return (response.fields[0] ** 2).sum() * (response.courses[0] ** 2).sum()

    def draw(self, key: PRNGKeyArray, response: Response) -> Activity:
        area_key, delay_key = jax.random.split(key)
        head, times = response.head, response.times
        centre = _mirror_sites(head.mesh, response.centres[:1])
        patch = _patches(area_key, head.mesh, centre, self.area)
        if self.normals is not None:
            patch = self._turned(jax.random.fold_in(key, 2), response, *patch)
        course = jnp.interp(times - uniform(delay_key, self.delay), times, response.courses[0])
        fields, position = head.patch_fields(*patch), head.positions(centre[0])
        return Activity(fields, course[None], Kind.COMPACT, position, head.patch_maps(*patch))

    def _turned(
        self, key: PRNGKeyArray, response: Response, members: Members, profiles: Profiles
    ) -> tuple[Members, Profiles]:
        """Return amplitudes around the twin that come nearer to the mirrored current."""
        assert self.normals is not None
        head = response.head
        normals = self.normals[0 if head.number is None else head.number]
        first, own = head.mesh.nearest[response.centres[0], :FOLD], members[0, :FOLD]
        current = _least_norm(head.fields(first), response.fields[0]) @ normals[first]
        wanted = _least_norm(normals[own], current * jnp.array([-1, 1, 1]))
        wanted = jnp.pad(wanted, (0, profiles.shape[1] - len(own)))
        sizes = [jnp.linalg.norm(x @ normals[members[0]]) + 1e-12 for x in (wanted, profiles[0])]
        share = uniform(key, self.symmetry)
        return members, share * wanted / sizes[0] + (1 - share) * profiles / sizes[1]


def _least_norm(rows: Float[Array, "rows columns"], target: Float[Array, "columns"]) -> Array:
    """Return small weights of the rows whose sum is near the target."""
    gram = rows @ rows.T
    return jnp.linalg.solve(gram + 3e-3 * jnp.trace(gram) * jnp.eye(len(rows)), rows @ target)


@dataclass(frozen=True, eq=False)
class Widespread(Addition):
    """Large patches in both hemispheres with one time course, as in a P300.

    Attributes:
        pairs: Of patches at mirror sites.
        area: Of each, in cm².
    """

    probability: int | float = 0.3
    relative_db: Span = (-10, 6)
    pairs: int = 3
    area: Span = (10, 45)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("Widespread's pairs", self.pairs)
        require_span("Widespread's area", self.area)

    def draw(self, key: PRNGKeyArray, response: Response) -> Activity:
        place_key, area_key, course_key = jax.random.split(key, 3)
        head = response.head
        centres = _anywhere(place_key, head.mesh, self.pairs)
        centres = jnp.concatenate([centres, _mirror_sites(head.mesh, centres)])
        patches = _patches(area_key, head.mesh, centres, self.area)
        return Activity(
            head.patch_fields(*patches).sum(0, keepdims=True),
            response.waveform(course_key, 1, response.times),
            Kind.WIDESPREAD,
            head.positions(centres[0]),
            head.patch_maps(*patches).sum(0, keepdims=True),
        )


@dataclass(frozen=True, eq=False)
class Rhythm(Addition):
    """An ongoing oscillation, such as alpha. It is noise, and no part of the target.

    Attributes:
        frequency: In Hz.
    """

    probability: int | float = 0.5
    relative_db: Span = (-18, -3)
    frequency: Span = (8, 12)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_span("Rhythm's frequency", self.frequency)

    def draw(self, key: PRNGKeyArray, response: Response) -> Activity:
        place_key, rate_key, phase_key = jax.random.split(key, 3)
        fields = response.head.fields(_anywhere(place_key, response.head.mesh, 12))
        cycles = uniform(rate_key, self.frequency) * response.times
        courses = jnp.sin(2 * jnp.pi * (cycles + jax.random.uniform(phase_key, (3, 1))))
        return Activity(fields.reshape(3, 4, -1).sum(1), courses)
