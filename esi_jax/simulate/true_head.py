"""The head that generates one sample, and how its sources appear on the head that methods know."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head

Members = Int[Array, "patches reach"]
Profiles = Float[Array, "patches reach"]


class TrueHead(NamedTuple):
    """`known`'s truth or, with `true_heads`, the one of them that has this `number`."""

    known: Head
    number: Int[Array, ""] | None = None

    @classmethod
    def drawn(cls, key: PRNGKeyArray, head: Head) -> "TrueHead":
        if head.true_heads is None:
            return cls(head)
        return cls(head, jax.random.randint(key, (), 0, len(head.true_heads.fields)))

    @property
    def mesh(self) -> Head:
        """Its sources' neighbours and areas, which all of `true_heads` share."""
        return self.known.truth or self.known

    def fields(self, sources: Int[Array, "*shape"]) -> Float[Array, "*shape channels"]:
        others = self.known.true_heads
        return (
            self.mesh.lead_field.T[sources]
            if others is None
            else others.fields[self.number, sources]
        )

    def positions(self, sources: Int[Array, "*shape"]) -> Float[Array, "*shape 3"]:
        others = self.known.true_heads
        return (
            self.mesh.positions[sources]
            if others is None
            else others.positions[self.number, sources]
        )

    def owners(self, sources: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return sources if self.known.owners is None else self.known.owners[sources]

    def patch_fields(
        self, members: Members, profiles: Profiles
    ) -> Float[Array, "patches channels"]:
        return (self.fields(members) * profiles[..., None]).sum(1)

    def patch_maps(self, members: Members, profiles: Profiles) -> Float[Array, "patches sources"]:
        """On the known sources, with the sign turned where the true folds face the other way."""

        def summed(values: Profiles) -> Array:
            rows, empty = jnp.arange(len(members))[:, None], (len(members), self.known.n_sources)
            return jnp.zeros(empty).at[rows, self.owners(members)].add(values)

        if (others := self.known.true_heads) is None:
            return summed(profiles)
        facing = summed(profiles * others.alignment[self.number, members])
        return summed(profiles) * jnp.where(facing < 0, -1, 1)

    def on_known_sources(self) -> Head:
        """For a simulator that knows one mesh: each source has the mean field of its true ones."""
        if self.known.true_heads is None:
            return self.known
        each, count = jnp.arange(self.mesh.n_sources), self.known.n_sources
        true = self.known.true_heads.fields[self.number].reshape(len(each), -1)
        sums = jax.ops.segment_sum(true, self.owners(each), count).reshape(self.known.n_columns, -1)
        shares = jnp.bincount(self.owners(each), length=count).repeat(self.known.n_orientations)
        fields = jnp.where(shares > 0, sums.T / jnp.maximum(shares, 1), self.known.lead_field)
        return self.known.as_known().replace(lead_field=fields)  # type: ignore[attr-defined]
