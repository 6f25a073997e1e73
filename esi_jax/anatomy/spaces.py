"""MNE's `SourceSpaces` for sources that did not come from MNE."""

import mne
import numpy as np
from nibabel.affines import from_matvec
from scipy import sparse
from scipy.spatial import KDTree

from esi_jax.anatomy.subjects import TEMPLATE, template_dir
from esi_jax.head.space import SourceSpace


def of_parcels(space: SourceSpace) -> mne.SourceSpaces:
    """The template's surfaces, in use at each parcel's centre and with its mean normal there."""
    src = mne.setup_source_space(
        TEMPLATE, "all", subjects_dir=template_dir(), add_dist=False, verbose="error"
    )
    starts, halves = (0, space.part_sizes[0]), np.split(space.parcels, [space.left_vertices])
    for part, start, count, parcels in zip(src, starts, space.part_sizes, halves, strict=True):
        own = slice(start, start + count)
        used, corners = space.vertices[own], parcels[part["tris"]] - start
        part["nn"][used] = space.normals[own]
        # Wherever parcels meet, so do their centres. Two that meet give a triangle with no area.
        inside = ((corners >= 0) & (corners < count)).all(1)
        meetings = np.unique(corners[inside & (np.ptp(corners, axis=1) > 0)], axis=0)
        alone = np.setdiff1d(np.arange(count), meetings)
        triangles = used[np.vstack([meetings, np.repeat(alone[:, None], 3, 1)])]
        inuse = np.isin(np.arange(part["np"]), used).astype(int)
        part.update(vertno=used, inuse=inuse, nuse=len(used))
        part.update(use_tris=triangles, nuse_tri=len(triangles))
    return src


def of_grid(space: SourceSpace) -> mne.SourceSpaces:
    """MNE's own volume source space, with its axes in the order in which ours are numbered."""
    assert space.grid is not None
    spacing, reach, used = space.grid
    about = {"mri": "T1.mgz", "sphere": (0, 0, 0, 0.125), "mindist": 0}
    src = mne.setup_volume_source_space(
        TEMPLATE, spacing, **about, subjects_dir=template_dir(with_mri=True), verbose="error"
    )
    (part,), side = src, 2 * reach + 1
    theirs = KDTree(1000 * part["rr"]).query(space.positions)[1]
    moved = sparse.csr_array((np.ones(len(used)), (theirs, used)), (part["np"], side**3))
    affine = from_matvec(spacing / 1000 * np.eye(3)[::-1], [-reach * spacing / 1000] * 3)
    points = (np.indices((side,) * 3).reshape(3, -1).T - reach) * spacing / 1000
    normals, inuse = np.tile([0.0, 0, 1], (side**3, 1)), np.isin(np.arange(side**3), used)
    normals[used] = space.normals
    part.update(
        np=side**3, rr=points, nn=normals, inuse=inuse.astype(int), vertno=used, nuse=len(used)
    )
    part.update(shape=(side,) * 3, interpolator=part["interpolator"] @ moved)
    part["src_mri_t"] = mne.transforms.Transform("mri_voxel", "mri", affine)
    part.pop("neighbor_vert", None)
    return src


def of_points(space: SourceSpace) -> mne.SourceSpaces:
    """A discrete source space."""
    points = {"rr": space.positions / 1000, "nn": space.normals}
    src = mne.setup_volume_source_space(pos=points, verbose="error")
    src[0]["subject_his_id"] = space.subject or None
    return src
