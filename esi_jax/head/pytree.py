"""The head as the device sees it."""

import functools
from typing import Any, Optional

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int

from esi_jax.support.arrays import namespace

# GPUs and TPUs round float32 products by default, which the physics cannot afford.
EXACT = jax.lax.Precision.HIGHEST


@struct.dataclass
class TrueHeads:
    """Other people's heads, each with its own version of every source of a `Head.truth`.

    Attributes:
        fields: In the units of the known lead field; three rows a source if those are free.
        positions: In mm.
        alignment: The cosine between each field and that of the known source that stands for it.
    """

    fields: Float[Array, "heads sources channels"]
    positions: Float[Array, "heads sources 3"]
    alignment: Float[Array, "heads sources"]


@struct.dataclass
class Sites:
    """Sources off the cortex, with as many columns each as the head's own have."""

    fields: Float[Array, "channels site_columns"]
    positions: Float[Array, "sites 3"]
    kinds: Int[Array, "sites"]


@struct.dataclass
class Head:
    """The lead field L of X = LS + noise, with the geometry of its sources and sensors.

    Attributes:
        lead_field: Whitened, and scaled to a mean squared column norm of 1. A source has one
            column, or three consecutive ones (x, y, z) when its orientation is free.
        positions: In mm, in MRI coordinates.
        areas: What each source stands for: cm² on a surface, cm³ in a volume.
        neighbours: Adjacent sources; short rows are padded with the source itself.
        nearest: Sources in order of distance along the mesh, starting with the source itself.
        nearest_mm: Those distances, infinite where a row is padded.
        sensor_positions: In mm, in MRI coordinates.
        sensor_groups: Sensors of one group are of one type and share no position.
        truth: A finer or differently conducting head that generates the simulated data.
        owners: For each source of `truth`, the source of this head that stands for it.
        origin: On a head from `make_head`, what the host knows of it: names, units and mesh.
        true_heads: With these, each sample's data come from one of them, on the mesh of `truth`.
        dipole_fields: Beside `true_heads`: three columns for each source, the first along its
            normal, for methods that give up the known folds.
        sites: Beside those: the places of `head.sites.SITES`.
        looseness: For loose orientations, the factor that each column has been given.
        kinds: The `Kind` of source that each place can hold; `NONE` on the medial wall.
        axes: The directions of each source's three free columns, unless those are x, y and z.
        n_sites: How many of its last sources are sites off the cortex.
    """

    lead_field: Float[Array, "channels columns"]
    positions: Float[Array, "sources 3"]
    areas: Float[Array, "sources"]
    neighbours: Int[Array, "sources degree"]
    nearest: Int[Array, "sources reach"]
    nearest_mm: Float[Array, "sources reach"]
    sensor_positions: Float[Array, "channels 3"]
    sensor_groups: tuple[int, ...] = struct.field(pytree_node=False)
    truth: Optional["Head"] = None
    owners: Int[Array, "true_sources"] | None = None
    origin: Any = struct.field(pytree_node=False, default=None)
    true_heads: TrueHeads | None = None
    dipole_fields: Float[Array, "channels free_columns"] | None = None
    sites: Sites | None = None
    looseness: Float[Array, "columns"] | None = None
    kinds: Int[Array, "sources"] | None = None
    axes: Float[Array, "sources 3 3"] | None = None
    n_sites: int = struct.field(pytree_node=False, default=0)

    def __repr__(self) -> str:
        shape = getattr(self.lead_field, "shape", None)  # JAX also builds heads of placeholders
        return f"<Head | {shape[0]} channels, {self.n_sources} sources>" if shape else "<Head>"

    def bare(self) -> "Head":
        """Without its `origin`, so that all heads of one size share their compiled code."""
        return self.replace(origin=None)  # type: ignore[attr-defined]

    def as_known(self) -> "Head":
        """What a method may see: without the heads that generate its data."""
        hidden = ("truth", "owners", "origin", "true_heads", "dipole_fields", "sites")
        return self.replace(**dict.fromkeys(hidden))  # type: ignore[attr-defined]

    def with_free_dipoles(self) -> "Head":
        """With `dipole_fields` as its lead field, and `sites` after them, if it has these."""
        if self.dipole_fields is None or self.sites is None:
            return self
        return self.replace(lead_field=self.dipole_fields).with_sites(self.sites)  # type: ignore[attr-defined]

    def with_sites(self, sites: Sites) -> "Head":
        """As known, with these as its last sources. They have no neighbours, and a usual size."""
        count, own, xp = len(sites.positions), self.as_known(), namespace(self, sites)
        itself = (self.n_sources + xp.arange(count, dtype="i"))[:, None]
        columns = sites.fields.reshape(self.n_channels, count, -1)
        # A heart's moment says nothing of a brain's, so only the patterns count.
        usual = (self.lead_field**2).sum() / self.n_sources
        sizes = xp.maximum((columns**2).sum((0, 2), keepdims=True), 1e-30)
        columns = columns * xp.sqrt(usual / sizes)
        reach = self.nearest.shape[1]
        more = {
            "positions": sites.positions,
            "areas": xp.full(count, self.areas.mean()),
            "neighbours": xp.tile(itself, self.neighbours.shape[1]),
            "nearest": xp.tile(itself, reach),
            "nearest_mm": xp.set_at(xp.full((count, reach), xp.inf), (..., 0), 0),
        }
        if self.kinds is not None:
            more["kinds"] = sites.kinds
        if self.axes is not None:
            more["axes"] = xp.tile(xp.eye(3), (count, 1, 1))
        joined = {name: xp.concatenate([getattr(own, name), x]) for name, x in more.items()}
        fields = xp.hstack([own.lead_field, columns.reshape(self.n_channels, -1)])
        return own.replace(lead_field=fields, n_sites=count, **joined)  # type: ignore[attr-defined]

    @property
    def n_channels(self) -> int:
        return self.lead_field.shape[0]

    @property
    def n_sources(self) -> int:
        return self.positions.shape[0]

    @property
    def n_columns(self) -> int:
        """The rows of an estimate: one for each source, or three where orientations are free."""
        return self.lead_field.shape[1]

    @property
    def n_orientations(self) -> int:
        return self.lead_field.shape[1] // self.n_sources

    @property
    def depths(self) -> Float[Array, "sources"]:
        """How much farther from the sensors than the shallowest source each one lies, in mm."""
        gaps = jnp.linalg.norm(self.positions[:, None] - self.sensor_positions, axis=-1).min(1)
        return gaps - gaps.min()

    def project(
        self, sources: Float[Array, "*batch columns times"]
    ) -> Float[Array, "*batch channels times"]:
        """The forward model, LS."""
        return jnp.matmul(self.lead_field, sources, precision=EXACT)

    def filtered(self, operator: Float[Array, "rows channels"]) -> "Head":
        """This head behind a spatial filter, such as a whitener or a channel mask."""
        behind = functools.partial(jnp.matmul, operator, precision=EXACT)
        others, dipoles, sites = self.true_heads, self.dipole_fields, self.sites
        if others is not None:
            others = TrueHeads(behind(others.fields.mT).mT, others.positions, others.alignment)
        return self.replace(  # type: ignore[attr-defined]
            lead_field=behind(self.lead_field),
            truth=None if self.truth is None else self.truth.filtered(operator),
            origin=None,
            true_heads=others,
            dipole_fields=None if dipoles is None else behind(dipoles),
            sites=None
            if sites is None
            else Sites(behind(sites.fields), sites.positions, sites.kinds),
        )
