"""The head on the host: SI units, float64 and channel names. It becomes a `Head` once whitened."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from esi_jax.head import geometry, site_fields
from esi_jax.head.pytree import Head, Sites, TrueHeads
from esi_jax.head.sites import SITES, Kind, Site
from esi_jax.head.space import SourceSpace
from esi_jax.support.arrays import HOST, on_device
from esi_jax.support.cache import cached_arrays
from esi_jax.support.errors import InputError
from esi_jax.support.files import Arrays, fingerprint
from esi_jax.support.notes import Notes

# MNE's ad hoc noise levels, in V, T and T/m: they put the sensor types on one scale.
TYPICAL_NOISE = {"eeg": 0.2e-6, "mag": 20e-15, "grad": 5e-13}
# The largest patch that can be grown: cm² on a surface, cm³ in a volume.
LARGEST_PATCH = 50.0
_OPTIONAL = ("coils", "warp", "skull_conductivity", "is_free")  # older formats lack some


class Population(NamedTuple):
    """The heads from which simulated data come, on the sources of a `HeadModel.truth`.

    Attributes:
        members: What it was made from: counts of random heads, files, folders and forwards.
        seed: Of the random heads.
        dipole_gain: The known head's, for free dipoles along `geometry.local_axes`.
    """

    gains: Float[np.ndarray, "heads channels columns"]
    positions: Float[np.ndarray, "heads sources 3"]
    members: tuple[Any, ...]
    seed: int
    dipole_gain: Float[np.ndarray, "channels known_sources 3"] | None

    def pick(self, rows: list[int]) -> "Population":
        dipoles = None if self.dipole_gain is None else self.dipole_gain[rows]
        return self._replace(gains=self.gains[:, rows], dipole_gain=dipoles)


@dataclass(frozen=True)
class HeadModel:
    """Sensors, sources and the gain between them, in V, T or T/m for each A·m.

    `truth`, when given, is the head that generates simulated data in this one's place.
    `known_by` is what it rests on: `names`, `digitised` points or an `mri`. `to_head` takes its
    points to the recording's own head frame, in mm, where that is known. `src` is the source space
    of an MNE forward in MRI coordinates, and `folder` its subject's FreeSurfer folder.

    Attributes:
        coils: Each MEG channel's x and z axes in MRI coordinates, and MNE's number for its type.
        warp: The scales and bulges of the `Shape` that a template was given.
        skull_conductivity: That template's, in S/m.
        brain_noise: The share of the noise that `typical_whitener` takes to be brain activity.
        is_free: Simulations keep its three orientations, and do not fix them along the normals.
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
    population: Population | None = None
    coils: Float[np.ndarray, "channels 7"] | None = None
    warp: Float[np.ndarray, "shape"] | None = None
    skull_conductivity: float | None = None
    brain_noise: float = 0.0
    is_free: bool = False

    def pick(self, rows: Sequence[int]) -> "HeadModel":
        """The same head with only these channels, in this order."""
        return replace(
            self,
            gain=self.gain[list(rows)],
            channel_names=tuple(self.channel_names[row] for row in rows),
            channel_types=tuple(self.channel_types[row] for row in rows),
            sensor_positions=self.sensor_positions[list(rows)],
            truth=self.truth and self.truth.pick(rows),
            population=self.population and self.population.pick(list(rows)),
            coils=None if self.coils is None else self.coils[list(rows)],
        )

    def fixed(self) -> "HeadModel":
        """The same head with each source along its normal."""
        if self.gain.shape[2] == 1:
            return self
        gain = np.einsum("cso,so->cs", self.gain, self.space.normals)[..., None]
        return replace(self, gain=gain, truth=self.truth and self.truth.fixed(), is_free=False)

    def site_gain(
        self, site: Site, axes: Float[np.ndarray, "sources orientations 3"] | None = None
    ) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "channels 3"]]:
        """Where it lies in this head, and its gain along x, y and z.

        `axes` are the directions of `gain`'s columns, unless those are the normals or x, y and z.
        """
        space, gain = self.space, self.gain
        places = site_fields.from_mni(np.array(site.dipoles, float), space)
        if site.kind == Kind.NOT_BRAIN:
            sensors = (self.sensor_positions, self.channel_types, self.coils)
            return places.mean(0), site_fields.free_space_gain(*sensors, places).sum(1)
        if self.population and self.population.dipole_gain is not None:
            gain, axes = self.population.dipole_gain, geometry.local_axes(space.normals)
        elif axes is None:
            free = np.broadcast_to(np.eye(3), (len(space.areas), 3, 3))
            axes = free if gain.shape[2] == 3 else space.normals[:, None]
        gain = gain / space.moments[:, None]
        return places[0], site_fields.interpolated_gain(gain, axes, space.positions, places[0])

    def typical_whitener(self) -> Float[np.ndarray, "channels channels"]:
        """Average reference for EEG, and each sensor divided by its type's typical noise."""
        noise = np.array([TYPICAL_NOISE[kind] for kind in self.channel_types])
        is_eeg = np.array(self.channel_types) == "eeg"
        reference = np.eye(len(noise)) - np.outer(is_eeg, is_eeg) / max(is_eeg.sum(), 1)
        whitener = reference / noise[:, None]
        if not self.brain_noise:
            return whitener
        fields = whitener @ self.gain.reshape(len(noise), -1)
        power, patterns = np.linalg.eigh(fields @ fields.T)
        variances = 1 - self.brain_noise + self.brain_noise * power / power.mean()
        return (patterns / np.sqrt(variances)) @ patterns.T @ whitener

    def to_arrays(self) -> dict[str, Any]:
        own = {f.name: getattr(self, f.name) for f in fields(self)[:4]}
        space = {f"space.{name}": value for name, value in vars(self.space).items()}
        truth = self.truth.to_arrays() if self.truth else {}
        own |= {name: x for name in _OPTIONAL if (x := getattr(self, name)) is not None}
        if others := self.population:
            members = [str(x) if isinstance(x, int | os.PathLike) else "" for x in others.members]
            stored = others._replace(members=tuple(members))._asdict()
            own |= {f"population.{name}": x for name, x in stored.items() if x is not None}
        return own | space | {f"truth.{name}": value for name, value in truth.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "HeadModel":
        def under(prefix: str) -> dict[str, Any]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        space = {name: x if x.ndim else x.item() for name, x in under("space.").items()}
        population = None
        if others := under("population."):
            members = tuple(int(x) if x.isdigit() else x for x in others["members"].tolist())
            made_from = (members, int(others["seed"]), others.get("dipole_gain"))
            population = Population(others["gains"], others["positions"], *made_from)
        optional = {k: x if x.ndim else x.item() for k, x in arrays.items() if k in _OPTIONAL}
        return cls(
            **optional,
            population=population,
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

    def to_arrays(self) -> dict[str, Any]:
        return self.model.to_arrays() | {"whitener": self.whitener}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "WhitenedHead":
        return cls(HeadModel.from_arrays(arrays), arrays["whitener"])

    @property
    def scale(self) -> float:
        """The whitened signal of 1 A·m. Dividing by it keeps MEG within float32's range."""
        return float(np.sqrt((self._whiten(self.model) ** 2).sum(0).mean()))

    def on_host(self) -> Head:
        """Of NumPy's arrays in float64, and without its population."""
        return self._head(self.model, self.scale)

    def to_device(self) -> Head:
        scale, population = self.scale, self.model.population
        head = on_device(self.on_host())
        if population is None:
            return head
        whitener = (self.whitener / scale).astype(np.float32)
        fields = population.gains.mT @ whitener.T
        alignment = np.ones(population.positions.shape[:2])  # free sources have no side to face
        if not self.model.is_free:
            known = geometry.unit(np.asarray(head.lead_field).T)[np.asarray(head.owners)]
            alignment = (geometry.unit(fields) * known).sum(2)
        others = (fields, population.positions, alignment)
        more: dict[str, Any] = {"true_heads": TrueHeads(*(jnp.asarray(x, "f") for x in others))}
        if (dipoles := population.dipole_gain) is not None:
            more["dipole_fields"] = jnp.asarray(whitener @ dipoles.reshape(len(dipoles), -1), "f")
            positions, at_sites = self.site_fields(SITES)
            columns = at_sites.reshape(-1, len(whitener)).T
            more["sites"] = on_device(Sites(columns, positions, self.site_kinds(SITES)))  # type: ignore[arg-type]
            more["axes"] = jnp.asarray(geometry.local_axes(self.model.space.normals), "f")
        return head.replace(**more)  # type: ignore[attr-defined]

    def site_kinds(self, sites: Sequence[Site]) -> Int[np.ndarray, "sites"]:
        """Return each one's kind. A volume has deep sources of its own, so it leaves those out."""
        kinds = np.array([site.kind for site in sites], "i")
        return kinds if self.model.space.kind == "surface" else kinds * (kinds != Kind.DEEP)

    def true_normals(self) -> Float[np.ndarray, "heads true_sources 3"]:
        """Return the direction of each source that generates data, as the known head sees it."""
        model, others = self.model, self.model.population
        space = (model.truth or model).space
        if others is None or others.dipole_gain is None:
            return np.tile(space.normals, (1 if others is None else len(others.gains), 1, 1))
        owners = _owners(model.space, space)
        known = np.tensordot(self.whitener, others.dipole_gain, 1).swapaxes(0, 1)
        along_axes = np.linalg.pinv(known, 0.05)[owners] @ (self.whitener @ others.gains).T
        vectors = (
            along_axes.transpose(2, 0, 1)[:, :, None]
            @ geometry.local_axes(model.space.normals)[owners]
        )
        return geometry.unit(vectors[:, :, 0])

    def site_fields(
        self, sites: Sequence[Site], axes: Float[np.ndarray, "sources orientations 3"] | None = None
    ) -> tuple[geometry.Points, Float[np.ndarray, "sites 3 components"]]:
        """`HeadModel.site_gain` of each, in the units of the device's lead field."""
        positions, gains = zip(*(self.model.site_gain(site, axes) for site in sites), strict=True)
        return np.array(positions), np.array(gains).mT @ self.whitener.T / self.scale

    def _whiten(self, model: HeadModel) -> Float[np.ndarray, "components columns"]:
        return self.whitener @ model.gain.reshape(len(model.gain), -1)

    def _head(self, model: HeadModel, scale: float) -> Head:
        space, truth = model.space, model.truth
        tables = _graph_tables(space)
        owners = truth and _owners(space, truth.space)
        real, whole = (functools.partial(HOST.asarray, dtype=kind) for kind in (float, "i"))
        return Head(
            lead_field=real(self._whiten(model) / scale),
            positions=real(space.positions),
            areas=real(space.areas),
            neighbours=whole(tables["neighbours"]),
            nearest=whole(tables["nearest"]),
            nearest_mm=real(tables["nearest_mm"]),
            sensor_positions=real(model.sensor_positions),
            sensor_groups=sensor_groups(model),
            truth=None if truth is None else self._head(truth, scale),
            owners=None if owners is None else whole(owners),
            kinds=whole(Kind.COMPACT * ~space.on_medial_wall),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """What the host knows of a `Head`.

    Attributes:
        notes: How it came about.
        regions: The file that numbers its sources, which a connectome follows.
        prepared: The recording that it was made from, if any.
        recipe: The keys of a config that would make it again, if a file can hold them.
    """

    whitened: WhitenedHead
    notes: Notes = field(default_factory=Notes)
    regions: Any = None
    prepared: Any = None
    recipe: dict[str, Any] | None = None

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


def rebuilt(head: Head, change: Callable[[HeadModel], HeadModel], recipe: Any = None) -> Head:
    """Return a head from `make_head`, with a change to what generates its data."""
    if (origin := origin_of(head)) is None:
        raise InputError("this needs a head as make_head returns it, with its sensors and sources")
    model, whitener = origin.whitened
    return replace(origin, whitened=WhitenedHead(change(model), whitener), recipe=recipe).head()


def _owners(known: SourceSpace, true: SourceSpace) -> Int[np.ndarray, "true_sources"]:
    """The parcel that holds each true source, since the nearest may lie across a fold."""
    nearest = KDTree(known.positions).query(true.positions)[1]
    if not (known.pooled and true.pooled):
        return nearest
    holding = known.parcels[true.vertices + np.repeat([0, true.left_vertices], true.part_sizes)]
    return np.where(holding >= 0, holding, nearest)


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

    if len(space.areas) < 3000 and space.subject != "fsaverage":  # quick, and seldom met again
        return compute()
    key = fingerprint(space.kind, space.positions, space.edges, space.areas)
    return cached_arrays(f"graph-{key}", compute)
