"""Step 1 of localising: the head, and the form of the method that suits it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.anatomy.atlases import AtlasLike
from esi_jax.anatomy.brain import NO_SCANNER_FRAME, Brain, Shares
from esi_jax.anatomy.lobes import lobes_of
from esi_jax.head import Head
from esi_jax.head.anatomy import REAL_SKULL, cortex
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.pytree import Sites
from esi_jax.head.sites import SITES
from esi_jax.head.template import Template
from esi_jax.localization.orientation import along_xyz, oriented
from esi_jax.localization.trained_head import head_of_run
from esi_jax.methods import Method
from esi_jax.methods.head_error import AUTO, HEAD_ERRORS, HeadError, adapted
from esi_jax.recordings.heads import head_for_recording
from esi_jax.recordings.options import HeadOptions
from esi_jax.recordings.prepare import Recording
from esi_jax.support.errors import InputError
from esi_jax.support.notes import Notes


class HeadChoice(NamedTuple):
    """All that the user said of the head."""

    template: Template
    own: HeadOptions
    error: HeadError
    orientation: str | None
    atlas: AtlasLike | None
    max_gb: float | None


class SourceModel(NamedTuple):
    """A head with the orientations that the method sees.

    Attributes:
        vectors: The moment, in A·m, of each unit of the method's output.
        dipoles: Free dipoles stand for a cortex whose folds are not known.
        signs: How free currents get a sign, as in `methods.signs.amplitudes`, if they do.
        regions: The atlas on the sources, if it fits them; and likewise the `lobes`.
    """

    model: HeadModel
    vectors: Float[np.ndarray, "sources orientations 3"]
    error: HeadError
    dipoles: bool
    signs: str | None
    brain: Brain
    regions: Shares | None
    lobes: Shares | None

    @property
    def moments(self) -> Float[np.ndarray, "sources orientations"]:
        if self.vectors.shape[1] == 1:  # a plain lead field may have no normals
            return self.model.space.moments[:, None]
        return np.linalg.norm(self.vectors, axis=2)

    @property
    def is_signed(self) -> bool:
        return self.model.gain.shape[2] == 1 or self.signs is not None

    def as_seen(self, seen: WhitenedHead, method: Method, notes: Notes) -> Head:
        """Return the head that the method gets, with any sites off the cortex, on the host."""
        head, factors = seen.on_host(), self.moments / self.moments[:, :1]
        if not np.allclose(factors, 1):
            return head.replace(looseness=factors.ravel())  # type: ignore[attr-defined]
        if not (self.dipoles and method.for_dipoles):
            return head
        head = head.replace(axes=self.vectors / self.moments[..., None])  # type: ignore[attr-defined]
        if not self._can_place_sites():
            notes.add(
                "This head does not say where the eyes and the heart are, so they go unnamed."
            )
            return head
        places, fields = seen.site_fields(SITES, head.axes)
        columns = fields.reshape(-1, head.n_channels).T
        return head.with_sites(Sites(columns, places, seen.site_kinds(SITES)))  # type: ignore[arg-type]

    def _can_place_sites(self) -> bool:
        """They are placed by the box around a whole brain, in an MRI's frame."""
        model, space = self.model, self.model.space
        sizes = np.ptp(space.positions, axis=0) / np.ptp(cortex().points, axis=0)
        is_framed = space.subject == "fsaverage" or (model.src is not None and sizes.min() > 0.6)
        has_coils = model.coils is not None or set(model.channel_types) == {"eeg"}
        return bool(is_framed and has_coils and np.isfinite(model.sensor_positions).all())


def build_head(
    recording: Recording, method: Method, choice: HeadChoice, notes: Notes
) -> tuple[HeadModel, bool]:
    """On the recording's channels; and whether its sources are to be free dipoles."""
    template, own, error = choice.template, choice.own, choice.error
    has_own_folds = own.forward is not None or bool(own.subject) or template.is_users
    dipoles = method.for_dipoles is not None and choice.orientation in (None, "free")
    dipoles &= not error.trusts_folds if has_own_folds else error.is_inexact
    if error.is_inexact and not template.is_users:
        is_chosen = "skull_conductivity" in template.changed
        skull = {} if is_chosen else {"skull_conductivity": REAL_SKULL}
        template = replace(template, spec={**template.spec, **skull}, free=dipoles)
    if (
        choice.orientation in ("free", "loose") or method.is_trained_free
    ) and not template.is_users:
        template = replace(template, free=True)
    if method.picks_orientation and choice.orientation in (None, "free"):
        # A beamformer cancels a source whose direction it is told wrongly.
        dipoles, template = True, template if template.is_users else replace(template, free=True)
    if trained := method.trained_head:
        model = head_of_run(trained, recording, template, own, choice.max_gb, notes)
    else:
        model = head_for_recording(recording, template.for_localizing(), own, choice.max_gb, notes)
    return model, dipoles and model.gain.shape[2] == 3


def source_model(
    model: HeadModel, dipoles: bool, method: Method, choice: HeadChoice, notes: Notes
) -> tuple[SourceModel, Method]:
    """Orient the sources, name their regions, and adapt the method to the head's error."""
    if method.is_trained_free:
        model, vectors = along_xyz(model, choice.orientation, notes)
    else:
        model, vectors = oriented(model, "free" if dipoles else choice.orientation, notes)
    error = HEAD_ERRORS[model.known_by] if choice.error is AUTO else choice.error
    method = adapted(method, error, dipoles)
    if method.gives_posterior or method.allows_for_head_error:
        notes.add(f"Head error: {error.description}.")
    if method.for_dipoles and not (dipoles or error.trusts_folds):
        notes.add("The sources keep their orientations, so the method searches compact patches.")
    if error.is_inexact and error.trusts_folds and model.space.subject == "fsaverage":
        notes.add("Unless fsaverage was the subject, give head_error=digitised or names.")
    signs = (
        ("normal" if method.for_dipoles else "main")
        if dipoles and model.space.kind == "surface"
        else None
    )
    brain = Brain(model.space, model.src, model.folder, choice.atlas)
    if brain.n_surface < len(model.space.areas) and brain.to_scanner is None:
        notes.add(NO_SCANNER_FRAME)
    names = (_named_regions(brain, notes), lobes_of(brain))
    return SourceModel(model, vectors, error, dipoles, signs, brain, *names), method


def _named_regions(brain: Brain, notes: Notes) -> Shares | None:
    """An atlas that was asked for must fit. The default one may not."""
    try:
        return brain.shares()
    except InputError as error:
        if brain.atlas is not None:
            raise
        notes.add(f"The peaks have no anatomical names: {error}.")
        return None
