"""Where a signal can come from: the head's own sources, places off the cortex, and all at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.distance import cdist

from esi_jax.head import Head, anatomy
from esi_jax.head.geometry import Points, mirror_images
from esi_jax.head.model import WhitenedHead
from esi_jax.head.pytree import Sites
from esi_jax.head.sites import DEEP, SITES, Kind, Site
from esi_jax.localization.head import SourceModel
from esi_jax.support.notes import Notes

DIRECTIONS = 16  # at each site, where the head's own sources have fixed orientations
DEEP_SITE_CM2 = 3.0  # the cortex that is as likely to be active as one deep site
WALL_SHARE = 0.25  # likewise of the medial wall's area, behind which lie the thalamus and a tract
PATCHES, PATCH_MM = 256, 15.0  # of which widespread activity is made
UNEVEN_SHARE = 0.15  # of its power, from sources that each act alone


class Dictionary(NamedTuple):
    """Its places are the head's sources, followed by the sites.

    Attributes:
        head: For the method, on the host. `fields` are the columns of its lead field.
        vectors: The moment, in A·m, of each unit of the method's output.
        areas: How likely each place in the brain is, before the data.
        names: Of the sites; empty for the head's own sources.
        shown: The sources that may hold a part of the estimate.
        diffuse: The covariance of widespread activity with its own field.
    """

    head: Head
    fields: Float[np.ndarray, "rank places orientations"]
    vectors: Float[np.ndarray, "places orientations 3"]
    positions: Points
    areas: Float[np.ndarray, "places"]
    kinds: Int[np.ndarray, "places"]
    names: np.ndarray
    shown: Bool[np.ndarray, "sources"]
    diffuse: Float[np.ndarray, "sources orientations rank"]
    diffuse_covariance: Float[np.ndarray, "rank rank"]

    @property
    def columns(self) -> Float[np.ndarray, "rank columns"]:
        return self.fields.reshape(len(self.fields), -1)

    @property
    def moments(self) -> Float[np.ndarray, "places orientations"]:
        return np.linalg.norm(self.vectors, axis=2)


def build_dictionary(sources: SourceModel, seen: WhitenedHead, notes: Notes) -> Dictionary:
    space, n_orientations = sources.model.space, sources.vectors.shape[1]
    count, head, vectors = len(space.areas), seen.on_host().as_known(), sources.vectors
    is_cortex = np.ones(count, bool) if sources.lobes is None else sources.lobes.matrix.sum(0) > 0.5
    shown = is_cortex | (np.arange(count) >= sources.brain.n_surface)
    kinds = np.where(is_cortex, Kind.COMPACT, Kind.DEEP)
    areas, names = np.where(shown, 1, WALL_SHARE) * space.areas, [""] * count
    if sites := _sites_of(sources, notes):
        places, fields = seen.site_fields(sites, vectors / space.moments[:, None, None])
        axes = np.eye(3)[None] if n_orientations == 3 else _half_sphere(DIRECTIONS)[:, None]
        columns = np.einsum("sxr,dox->rsdo", fields, axes).reshape(fields.shape[2], -1)
        places = np.repeat(places, len(axes), 0)
        head = head.with_sites(Sites(columns, places))  # type: ignore[arg-type]
        resized = np.linalg.norm(head.lead_field[:, count * n_orientations :], axis=0)
        resized = resized / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        at_sites = np.tile(axes, (len(sites), 1, 1)) * resized.reshape(len(places), -1, 1)
        vectors, each = np.vstack([vectors, at_sites]), [x for x in sites for _ in axes]
        kinds, names = np.r_[kinds, [x.kind for x in each]], names + [x.name for x in each]
        areas = np.r_[areas, [DEEP_SITE_CM2 / len(axes) * (x.kind == Kind.DEEP) for x in each]]
    fields = np.asarray(head.lead_field, float).reshape(-1, len(kinds), n_orientations)
    diffuse = _diffuse(fields[:, :count], space.positions, shown, sources.brain.n_surface)
    covariance = np.tensordot(fields[:, :count], diffuse, 2)
    about = (np.asarray(head.positions, float), areas, kinds, np.array(names), shown)
    return Dictionary(head, fields, vectors / seen.scale, *about, diffuse, covariance)


def _sites_of(sources: SourceModel, notes: Notes) -> list[Site]:
    """They are placed by the box around a whole brain, in an MRI's frame."""
    model, space = sources.model, sources.model.space
    sizes = np.ptp(space.positions, axis=0) / np.ptp(anatomy.cortex().points, axis=0)
    is_framed = space.subject == "fsaverage" or (model.src is not None and sizes.min() > 0.6)
    has_coils = model.coils is not None or set(model.channel_types) == {"eeg"}
    if not (is_framed and has_coils and np.isfinite(model.sensor_positions).all()):
        notes.add("This head does not say where the eyes and the heart are, so they go unnamed.")
        return []
    return [site for site in SITES if space.kind == "surface" or site not in DEEP]


def _half_sphere(count: int) -> Points:
    heights, angles = (np.arange(count) + 0.5) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _diffuse(
    fields: Float[np.ndarray, "rank sources orientations"],
    positions: Points,
    shown: Bool[np.ndarray, "sources"],
    n_surface: int,
) -> Float[np.ndarray, "sources orientations rank"]:
    """Large patches anywhere, alone or with their mirror images. On the cortex, along the normals.

    The field has a mean variance of 1.
    """
    free = np.tile(shown[:, None], fields.shape[2])
    free[:n_surface, 1:] = False
    uneven = np.moveaxis(fields * free, 0, 2)
    centres = positions[shown][:: shown.sum() // PATCHES + 1]
    images = mirror_images(centres, positions)
    own, mirrored = (
        np.exp(-cdist(x, positions, "sqeuclidean") / PATCH_MM**2 / 2) for x in (centres, images)
    )
    patches = np.vstack([own, own + mirrored])
    smooth = np.tensordot(patches, np.tensordot(patches, uneven, 1), (0, 0)) * free[..., None]
    parts = ((1 - UNEVEN_SHARE, smooth), (UNEVEN_SHARE, uneven))
    return np.sum([share * len(fields) * x / (x * uneven).sum() for share, x in parts], 0)
