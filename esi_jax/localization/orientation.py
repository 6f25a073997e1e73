"""Fixed, loose and free source orientations."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from esi_jax.head.geometry import local_axes
from esi_jax.head.model import HeadModel
from esi_jax.support.errors import require, require_choice
from esi_jax.support.notes import Notes

LOOSE = 0.2  # MNE's default variance of the tangential components


def along_xyz(
    model: HeadModel, orientation: str | None, notes: Notes
) -> tuple[HeadModel, Float[np.ndarray, "sources 3 3"]]:
    """Return what `oriented` does, for a run that was trained on free orientations."""
    require(
        orientation in (None, "free") and model.gain.shape[2] == 3,
        "this run was trained on free orientations, so it needs those: leave out orientation=, and "
        "give any forward= three of them",
    )
    notes.add("Source orientations: free.")
    return model, model.space.moments[:, None, None] * np.eye(3)


def oriented(
    model: HeadModel, orientation: str | None, notes: Notes
) -> tuple[HeadModel, Float[np.ndarray, "sources orientations 3"]]:
    """The head as a method should see it, and the moment in A·m of each unit of its output.

    By default sources on a surface are fixed along its normal, and all others are free.
    """
    if orientation is not None:
        require_choice("orientation", orientation, ["fixed", "loose", "free"])
    space = model.space
    moments = space.moments[:, None]
    along_normals = (moments * space.normals)[:, None]
    if model.gain.shape[2] == 1:
        require(
            orientation in (None, "fixed"),
            f"orientation={orientation} needs a lead field with three orientations; this head has "
            "one (give a forward= with free orientations, or train with head.orientation=free)",
        )
        return model, along_normals
    on_surface = np.arange(len(moments)) < space.part_sizes[:2].sum() * (
        space.kind in ("surface", "mixed")
    )
    require(
        orientation != "loose" or on_surface.any(), "orientation=loose needs sources on a surface"
    )
    orientation = orientation or ("fixed" if on_surface.all() else "free")
    notes.add(f"Source orientations: {orientation}.")
    if orientation == "fixed":
        return model.fixed(), along_normals
    # The normal comes first, so that a patch of first components follows the cortex's folds.
    axes = local_axes(space.normals)
    axes[~on_surface] = np.eye(3)
    weights = np.ones((len(moments), 3))
    if orientation == "loose":
        weights[on_surface, 1:] = np.sqrt(LOOSE)
    gain = np.einsum("csx,sox->cso", model.gain, axes) * weights
    return replace(model, gain=gain, truth=None, population=None), axes * (moments * weights)[
        ..., None
    ]
