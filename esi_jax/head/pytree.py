"""The head as the device sees it."""

from typing import Any, Optional

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int

# GPUs and TPUs round float32 products by default, which the physics cannot afford.
EXACT = jax.lax.Precision.HIGHEST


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

    def __repr__(self) -> str:
        shape = getattr(self.lead_field, "shape", None)  # JAX also builds heads of placeholders
        return f"<Head | {shape[0]} channels, {self.n_sources} sources>" if shape else "<Head>"

    def bare(self) -> "Head":
        """Without its `origin`, so that all heads of one size share their compiled code."""
        return self.replace(origin=None)  # type: ignore[attr-defined]

    def as_known(self) -> "Head":
        """What a method may see: without the heads that generate its data."""
        return self.replace(truth=None, owners=None, origin=None)  # type: ignore[attr-defined]

    @property
    def n_channels(self) -> int:
        return self.lead_field.shape[0]

    @property
    def n_sources(self) -> int:
        return self.positions.shape[0]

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

    def filtered(self, operator: Float[Array, "channels channels"]) -> "Head":
        """This head behind a spatial filter, such as a whitener or a channel mask."""
        return self.replace(  # type: ignore[attr-defined]
            lead_field=jnp.matmul(operator, self.lead_field, precision=EXACT),
            truth=None if self.truth is None else self.truth.filtered(operator),
            origin=None,
        )
