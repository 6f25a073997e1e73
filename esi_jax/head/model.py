"""The head on the host: SI units, float64 and channel names. It becomes a `Head` once whitened."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from esi_jax.head import geometry
from esi_jax.head.pytree import Head
from esi_jax.head.space import SourceSpace
from esi_jax.support.cache import cached_arrays
from esi_jax.support.files import Arrays, fingerprint
from esi_jax.support.notes import Notes

# MNE's ad hoc noise levels, in V, T and T/m: they put the sensor types on one scale.
TYPICAL_NOISE = {"eeg": 0.2e-6, "mag": 20e-15, "grad": 5e-13}
# The largest patch that can be grown: cm² on a surface, cm³ in a volume.
LARGEST_PATCH = 50.0


@dataclass(frozen=True)
class HeadModel:
    """Sensors, sources and the gain between them, in V, T or T/m for each A·m.

    `truth`, when given, is the head that generates simulated data in this one's place.
    `known_by` is what it rests on: `names`, `digitised` points or an `mri`. `to_head` takes its
    points to the recording's own head frame, in mm, where that is known. `src` is the source space
    of an MNE forward in MRI coordinates, and `folder` its subject's FreeSurfer folder.
    """

    gain: Float[np.ndarray, "channels sources orientations"]
    channel_names: tuple[str, ...]
    channel_types: tuple[str, ...]
    sensor_positions: Float[np.ndarray, "channels 3"]
    space: SourceSpace
    truth: "HeadModel | None" = None
    known_by: str = "mri"
    to_head: Callable[[geometry.Points], geometry.Points] | None = None
    src: Any = None
    folder: Path | None = None

    def pick(self, rows: Sequence[int]) -> "HeadModel":
        """The same head with only these channels, in this order."""
        return replace(
            self,
            gain=self.gain[list(rows)],
            channel_names=tuple(self.channel_names[row] for row in rows),
            channel_types=tuple(self.channel_types[row] for row in rows),
            sensor_positions=self.sensor_positions[list(rows)],
            truth=self.truth and self.truth.pick(rows),
        )

    def fixed(self) -> "HeadModel":
        """The same head with each source along its normal."""
        if self.gain.shape[2] == 1:
            return self
        gain = np.einsum("cso,so->cs", self.gain, self.space.normals)[..., None]
        return replace(self, gain=gain, truth=self.truth and self.truth.fixed())

    def typical_whitener(self) -> Float[np.ndarray, "channels channels"]:
        """Average reference for EEG, and each sensor divided by its type's typical noise."""
        noise = np.array([TYPICAL_NOISE[kind] for kind in self.channel_types])
        is_eeg = np.array(self.channel_types) == "eeg"
        reference = np.eye(len(noise)) - np.outer(is_eeg, is_eeg) / max(is_eeg.sum(), 1)
        return reference / noise[:, None]

    def to_arrays(self) -> dict[str, Any]:
        own = {f.name: getattr(self, f.name) for f in fields(self)[:4]}
        space = {f"space.{name}": value for name, value in vars(self.space).items()}
        truth = self.truth.to_arrays() if self.truth else {}
        return own | space | {f"truth.{name}": value for name, value in truth.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "HeadModel":
        def under(prefix: str) -> dict[str, Any]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        space = {name: x if x.ndim else x.item() for name, x in under("space.").items()}
        return cls(
            gain=arrays["gain"],
            channel_names=tuple(arrays["channel_names"].tolist()),
            channel_types=tuple(arrays["channel_types"].tolist()),
            sensor_positions=arrays["sensor_positions"],
            space=SourceSpace(**space),
            truth=cls.from_arrays(under("truth.")) if under("truth.") else None,
        )


class WhitenedHead(NamedTuple):
    """A head model with the whitener through which methods see it and its data."""

    model: HeadModel
    whitener: Float[np.ndarray, "components channels"]

    @property
    def scale(self) -> float:
        """The whitened signal of 1 A·m. Dividing by it keeps MEG within float32's range."""
        return float(np.sqrt((self._whiten(self.model) ** 2).sum(0).mean()))

    def to_device(self) -> Head:
        return self._to_device(self.model, self.scale)

    def _whiten(self, model: HeadModel) -> Float[np.ndarray, "components columns"]:
        return self.whitener @ model.gain.reshape(len(model.gain), -1)

    def _to_device(self, model: HeadModel, scale: float) -> Head:
        space, truth = model.space, model.truth
        tables = _graph_tables(space)
        owners = truth and KDTree(space.positions).query(truth.space.positions)[1]
        return Head(
            lead_field=jnp.asarray(self._whiten(model) / scale, jnp.float32),
            positions=jnp.asarray(space.positions, jnp.float32),
            areas=jnp.asarray(space.areas, jnp.float32),
            neighbours=jnp.asarray(tables["neighbours"], jnp.int32),
            nearest=jnp.asarray(tables["nearest"], jnp.int32),
            nearest_mm=jnp.asarray(tables["nearest_mm"], jnp.float32),
            sensor_positions=jnp.asarray(model.sensor_positions, jnp.float32),
            sensor_groups=sensor_groups(model),
            truth=None if truth is None else self._to_device(truth, scale),
            owners=None if owners is None else jnp.asarray(owners, jnp.int32),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """What the host knows of a `Head`.

    Attributes:
        notes: How it came about.
        regions: The file that numbers its sources, which a connectome follows.
        prepared: The recording that it was made from, if any.
    """

    whitened: WhitenedHead
    notes: Notes = field(default_factory=Notes)
    regions: Any = None
    prepared: Any = None

    @functools.cached_property
    def _on_device(self) -> Head:
        return self.whitened.to_device()

    def head(self) -> Head:
        return self._on_device.replace(origin=self)  # type: ignore[attr-defined]


def origin_of(head: Head) -> Origin | None:
    """A head's origin, unless its lead field has been changed since."""
    if head.origin is None or isinstance(head.lead_field, jax.core.Tracer):
        return None
    return head.origin if np.array_equal(head.lead_field, head.origin.head().lead_field) else None


def sensor_groups(model: HeadModel) -> tuple[int, ...]:
    """Number the sensors by type, and apart again where two of one type share a position."""
    types = np.array(model.channel_types)
    gaps = np.linalg.norm(model.sensor_positions[:, None] - model.sensor_positions, axis=-1)
    earlier_twins = np.tril((gaps < 0.5) & (types[:, None] == types), -1).sum(1)
    labels = [f"{kind}{twins}" for kind, twins in zip(types, earlier_twins, strict=True)]
    return tuple(np.unique(labels, return_inverse=True)[1].tolist())


def _graph_tables(space: SourceSpace) -> Arrays:
    def compute() -> Arrays:
        graph = geometry.distance_graph(space.positions, space.edges)
        nearest, nearest_mm = geometry.nearest_table(graph, space.areas, LARGEST_PATCH)
        return {
            "neighbours": geometry.neighbour_table(graph),
            "nearest": nearest.astype(np.int32),
            "nearest_mm": nearest_mm,
        }

    if len(space.areas) < 3000:
        return compute()
    key = fingerprint(space.kind, space.positions, space.edges, space.areas)
    return cached_arrays(f"graph-{key}", compute)
