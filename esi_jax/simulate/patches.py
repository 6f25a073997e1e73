"""Where the sources are: samplers of spatial maps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.simulate.spans import (
    Span,
    bounds,
    require_span,
    require_whole_span,
    uniform,
    whole,
)
from esi_jax.support.arrays import Array, namespace
from esi_jax.support.errors import require, require_number


class Layout(NamedTuple):
    """Room for a fixed number of patches. The maps of those that are not `active` are zero."""

    maps: Float[Array, "patches sources"]
    centres: Int[Array, "patches"]
    active: Bool[Array, "patches"]


def patch_profile(
    areas: Float[Array, "*batch reach"],
    distances: Float[Array, "*batch reach"],
    area: Float[Array, "..."],
    taper: Float[Array, "..."],
) -> Float[Array, "*batch reach"]:
    """Amplitudes along rows of `Head.nearest`, for the patch whose area is closest to `area`.

    The amplitude at distance d is exp(−(taper · d / radius)² / 2), so a `taper` of 0 is flat.
    """
    xp = namespace(areas, distances, area)
    inside = (xp.cumsum(areas, -1) - areas / 2 <= area) & xp.isfinite(distances)
    return _fall_off(xp.set_at(inside, (..., 0), True), distances, taper)


def _fall_off(
    inside: Bool[Array, "*batch points"],
    distances: Float[Array, "*batch points"],
    taper: Float[Array, "..."],
) -> Float[Array, "*batch points"]:
    xp = namespace(inside, distances)
    distances = xp.where(inside, distances, 0)
    radius = xp.maximum(distances.max(-1, keepdims=True), 1e-6)
    return inside * xp.exp(-0.5 * (taper * distances / radius) ** 2)


@dataclass(frozen=True, eq=False)
class Seeded:
    """What all spatial samplers share: how many seeds, how deep, how steep a fall-off."""

    count: Span = 1
    taper: Span = 0
    depth_mm: Span | None = None
    count_weights: Sequence[int | float] | None = field(default=None, kw_only=True)
    on_medial_wall: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        require_whole_span("simulator.space.count", self.count, minimum=0)
        require(self.max_count >= 1, "simulator.space.count must allow at least one source")
        require_span("simulator.space.taper", self.taper)
        for weight in self.count_weights or []:
            require_number("each of simulator.space.count_weights", weight)
        require(
            self.count_weights is None or len(self.count_weights) > self.max_count,
            "simulator.space.count_weights must give a weight to each count, from 0 to the largest",
        )
        if self.depth_mm is not None:
            require_span("simulator.space.depth_mm", self.depth_mm)

    @property
    def max_count(self) -> int:
        return int(bounds(self.count)[1])

    slots = max_count  # as it was released

    def check(self, head: Head) -> None:
        require(
            int(self._eligible(head).sum()) >= self.max_count,
            f"fewer than {self.max_count} sources are available at simulator.space.depth_mm="
            f"{self.depth_mm}; this head's {head.n_sources} lie 0 to {head.depths.max():.0f} mm "
            "deep",
        )

    def _eligible(self, head: Head) -> Bool[Array, "sources"]:
        anywhere = self.on_medial_wall or head.kinds is None
        eligible = jnp.ones(head.n_sources, bool) if anywhere else jnp.asarray(head.kinds) > 0
        if self.depth_mm is None:
            return eligible
        low, high = bounds(self.depth_mm)
        return eligible & (head.depths >= low) & (head.depths <= high)

    def _count(self, key: PRNGKeyArray) -> Int[Array, ""]:
        if self.count_weights is None:
            return whole(key, self.count)
        least = int(bounds(self.count)[0])
        weights = jnp.array(self.count_weights[least : self.max_count + 1], float)
        return least + jax.random.categorical(key, jnp.log(weights))

    def _seeds(
        self, key: PRNGKeyArray, head: Head
    ) -> tuple[Int[Array, "patches"], Float[Array, "patches"], Bool[Array, "patches"]]:
        """Distinct uniform seeds, their tapers, and which of them are used."""
        seed_key, taper_key, count_key = jax.random.split(key, 3)
        lots = jax.random.uniform(seed_key, (head.n_sources,)) + self._eligible(head)
        tapers = uniform(taper_key, self.taper, (self.max_count,))
        active = jnp.arange(self.max_count) < self._count(count_key)
        return jax.lax.top_k(lots, self.max_count)[1], tapers, active


@dataclass(frozen=True, eq=False)
class Patches(Seeded):
    """Patches grown from uniform seeds, nearest source first, to an area (Huang et al., eq. 8).

    Attributes:
        count: Patches in a sample.
        taper: The patch's radius over the σ of its Gaussian fall-off; 0 is flat.
        depth_mm: Seeds come from this band of `Head.depths`; `None` allows any.
        count_weights: How often each count occurs, from 0 up; `None` is all of `count` alike.
        on_medial_wall: Whether a seed may lie on the template's medial wall, which is no cortex.
        area: In cm², or cm³ in a volume, where a patch is a ball. 0 is a single dipole.
        areas: One area for each patch, in place of `area`.
    """

    area: Span = 5
    areas: Sequence[int | float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_span("simulator.space.area", self.area)
        if self.areas is not None:
            require(
                len(self.areas) == self.max_count,
                f"simulator.space.areas lists {len(self.areas)} patches, but "
                f"simulator.space.count is {self.count}; set both",
            )
            for area in self.areas:
                require_number("each of simulator.space.areas", area)

    def check(self, head: Head) -> None:
        super().check(head)
        largest = max(self.areas or bounds(self.area))
        reach = np.median((head.areas[head.nearest] * np.isfinite(head.nearest_mm)).sum(1))
        require(
            largest <= reach,
            f"a patch of {largest:g} was asked for, but this head grows them to {reach:.0f} at "
            "most "
            "(cm² on a surface, cm³ in a volume); lower simulator.space.area",
        )

    def __call__(self, key: PRNGKeyArray, head: Head) -> Layout:
        members, profiles, active = self.listed(key, head)
        return Layout(as_maps(members, profiles, head.n_sources), members[:, 0], active)

    def listed(
        self, key: PRNGKeyArray, head: Head
    ) -> tuple[Int[Array, "patches reach"], Float[Array, "patches reach"], Bool[Array, "patches"]]:
        """The sources around each centre, centre first; their amplitudes; the patches in use."""
        seed_key, area_key = jax.random.split(key)
        centres, tapers, active = self._seeds(seed_key, head)
        areas = uniform(area_key, self.area, (self.max_count,))
        if self.areas is not None:
            areas = jnp.asarray(self.areas, float)
        reach = None if max(self.areas or bounds(self.area)) else 1
        members = head.nearest[centres, :reach]
        profiles = jax.vmap(patch_profile)(
            head.areas[members], head.nearest_mm[centres, :reach], areas, tapers
        )
        return members, profiles * active[:, None], active


def as_maps(
    members: Int[Array, "patches reach"], profiles: Float[Array, "patches reach"], n_sources: int
) -> Float[Array, "patches sources"]:
    rows = jnp.arange(len(members))[:, None]
    return jnp.zeros((len(members), n_sources)).at[rows, members].add(profiles)


@dataclass(frozen=True, eq=False)
class Rings(Seeded):
    """A seed with `order` rings of neighbours around it (Reynaud et al., §2.2.1).

    When `directed`, rings after the first grow on one random side only, which gives the
    irregular patches of the neural-mass simulation. The other attributes are as in `Patches`.
    """

    order: Span = 1
    directed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole_span("simulator.space.order", self.order, minimum=0)

    def __call__(self, key: PRNGKeyArray, head: Head) -> Layout:
        seed_key, order_key, side_key = jax.random.split(key, 3)
        centres, tapers, active = self._seeds(seed_key, head)
        orders = whole(order_key, self.order, (self.max_count, 1))
        offsets = head.positions - head.positions[centres, None]
        ahead = (offsets * jax.random.normal(side_key, (self.max_count, 1, 3))).sum(-1) > 0
        inside = jax.nn.one_hot(centres, head.n_sources, dtype=bool)
        for ring in range(int(bounds(self.order)[1])):
            allowed = ahead if self.directed and ring else True
            inside |= inside[:, head.neighbours].any(-1) & allowed & (ring < orders)
        maps = jax.vmap(_fall_off)(inside, jnp.linalg.norm(offsets, axis=-1), tapers)
        return Layout(maps * active[:, None], centres, active)
