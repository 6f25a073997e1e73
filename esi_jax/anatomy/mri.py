"""The MRI behind a source space: the subject's own, or nilearn's MNI template."""

from typing import NamedTuple

import nibabel
import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from esi_jax.anatomy.brain import Brain
from esi_jax.anatomy.subjects import TEMPLATE, template_mri
from esi_jax.head.geometry import Affine
from esi_jax.support.files import reading


class Mri(NamedTuple):
    """`affine` leads from its voxels to the sources' frame, in mm."""

    voxels: np.ndarray
    affine: Affine
    title: str

    def at(self, points: Float[np.ndarray, "*shape 3"]) -> Float[np.ndarray, "*shape"]:
        indices = np.moveaxis(apply_affine(np.linalg.inv(self.affine), points), -1, 0)
        return map_coordinates(self.voxels, indices, float, order=1)


def mri_of(brain: Brain) -> Mri | None:
    own = brain.folder and brain.folder / "mri" / "T1.mgz"
    if own and own.exists():
        with reading(own):
            image = nibabel.load(own)
            return Mri(
                np.asarray(image.dataobj), image.header.get_vox2ras_tkr(), "the subject's T1"
            )
    if brain.space.subject != TEMPLATE:
        return None
    return Mri(*template_mri(), "the MNI152 template")
