"""MNE's `SourceSpaces` for sources that did not come from MNE."""

import mne
import numpy as np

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


def of_points(space: SourceSpace) -> mne.SourceSpaces:
    """A discrete source space."""
    points = {"rr": space.positions / 1000, "nn": space.normals}
    src = mne.setup_volume_source_space(pos=points, verbose="error")
    src[0]["subject_his_id"] = space.subject or None
    return src
