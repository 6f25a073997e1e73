"""Check a recording against the head that a head-specific network was trained on."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import mne
import numpy as np
from mne.transforms import apply_trans

from esi_jax.head.interpolation import LEAST_SHARE
from esi_jax.head.layouts import locations, look_up
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.names import missing, rows_of
from esi_jax.head.placement import place_on_template
from esi_jax.head.template import Template
from esi_jax.recordings.heads import head_for_recording
from esi_jax.recordings.noise.whitening import unseen_projectors
from esi_jax.recordings.options import HeadOptions
from esi_jax.recordings.prepare import Recording
from esi_jax.recordings.sensors import agreement, channels
from esi_jax.support.errors import InputError, require, some
from esi_jax.support.notes import Notes


def head_of_run(
    trained: WhitenedHead,
    recording: Recording,
    template: Template,
    own: HeadOptions,
    max_gb: float | None,
    notes: Notes,
) -> HeadModel:
    """The run's head on the recording's channels, once it is shown to fit any that is named."""
    model, names = trained.model, recording.names
    lacking = _require_enough(model, names)
    model = model.pick([n for n, name in enumerate(model.channel_names) if name not in lacking])
    if own.given() or template.changed:
        named = head_for_recording(recording, template.for_localizing(), own, max_gb, Notes())
        model = replace(model, to_head=named.to_head, src=named.src, folder=named.folder)
        theirs, ours = named.space.positions, model.space.positions
        require(
            theirs.shape == ours.shape and np.allclose(theirs, ours, atol=0.1),
            "the run works only on the head it was trained on; leave out forward=, subject=, "
            "regions= and the head's options, or train a run with them",
        )
        template.refuse_changes("with a trained run", ["skull_conductivity"])
    channels.drop(names, missing(names, model.channel_names), "unknown to the trained run", notes)
    notes.add("Head: the one that the run was trained on.")
    is_eeg = np.array(model.channel_types) == "eeg"
    electrodes = look_up(model.channel_names, recording.electrodes.positions)[is_eeg]
    agreement.require_same_cap(model.sensor_positions[is_eeg] / 1000, electrodes, "the run")
    if model.space.subject == "fsaverage" and not own.given():
        # A run needs no positions, so a recording that cannot be placed only lacks a head frame.
        with suppress(InputError):
            placement = place_on_template(*recording.sensors(Notes()), Notes())
            model = replace(model, to_head=placement.to_head)
            _compare_helmets(model, placement.sensors, notes)
    if unseen := unseen_projectors(trained, recording.signals.info["projs"]):
        notes.warn(f"The run was trained without this recording's projectors ({some(unseen)}).")
    return model


def _compare_helmets(model: HeadModel, placed: mne.Info, notes: Notes) -> None:
    is_meg = np.array(model.channel_types) != "eeg"
    if is_meg.any():
        rows = rows_of(np.array(model.channel_names)[is_meg].tolist(), placed.ch_names)
        helmet = 1000 * apply_trans(placed["dev_head_t"], locations(placed)[rows])
        agreement.warn_if_moved(model.sensor_positions[is_meg], helmet, "the run", notes)


def report_missing(trained: HeadModel, names: Sequence[str], notes: Notes) -> None:
    """Of the channels that the run was trained on, once those of the recording are final."""
    lacking, count = _require_enough(trained, names), len(trained.channel_names)
    if lacking:
        notes.add(f"Interpolated for the network, through the lead field: {', '.join(lacking)}.")
    if len(lacking) > LEAST_SHARE * count:
        notes.warn(
            f"{len(lacking)} of the {count} channels that the run was trained on are missing or "
            "bad, and were interpolated. One trained on this cap would be more accurate."
        )


def _require_enough(trained: HeadModel, names: Sequence[str]) -> list[str]:
    lacking = missing(trained.channel_names, names)
    require(
        len(lacking) <= (1 - LEAST_SHARE) * len(trained.channel_names),
        f"the trained run needs {len(lacking)} channels that are missing or bad in the recording "
        f"({some(lacking)}); train one with recording=, or use a method that serves any head",
    )
    return lacking
