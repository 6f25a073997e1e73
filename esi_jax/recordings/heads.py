"""Build the head that the options ask for, with a recording's channels or without."""

import os
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from esi_jax.anatomy.subjects import subject_dir
from esi_jax.head.anatomy import SKULL_CONDUCTIVITY, SOFT_CONDUCTIVITY
from esi_jax.head.forward import from_forward, subject_forward
from esi_jax.head.layouts import locations
from esi_jax.head.model import HeadModel
from esi_jax.head.names import marked, missing, rows_of
from esi_jax.head.placement import Digitisation, Placement, place_on_template
from esi_jax.head.template import SIMULATING, Template, for_simulating
from esi_jax.recordings.formats.arrays import MATRIX_SUFFIXES
from esi_jax.recordings.formats.lead_fields import read_lead_field, read_regions
from esi_jax.recordings.options import HeadOptions, SensorOptions
from esi_jax.recordings.prepare import Recording
from esi_jax.recordings.sensors import agreement, frames
from esi_jax.recordings.sensors.channels import drop
from esi_jax.recordings.sensors.electrodes import read_electrodes
from esi_jax.support.errors import require, some
from esi_jax.support.files import existing, reading
from esi_jax.support.notes import Notes


def head_without_recording(
    template: Template, own: HeadOptions, sensors: SensorOptions, max_gb: float | None, notes: Notes
) -> HeadModel:
    require(not own.subject, "subject= needs recording= for its sensors; or give forward=")
    sensors.refuse("without recording=", ["bads", "picks", "unit"])
    if sensors.electrodes is None:
        sensors.refuse("without electrodes=", ["electrode_frame"])
    if own.forward is not None:
        model, forward = _read_forward(template, own, sensors, None, max_gb, notes)
        require(
            np.isfinite(model.sensor_positions).all(),
            "simulating needs the position of every sensor of the lead field; give electrodes=",
        )
        bads = forward["info"]["bads"] if forward else []
        good = [row for row, name in enumerate(model.channel_names) if name not in bads]
        return for_simulating(model.pick(good), **template.simulating)
    if sensors.electrodes is None:
        return _on_template(template, None, own)
    electrodes = read_electrodes(sensors.electrodes)
    info = mne.create_info(electrodes.names, 1000.0, "eeg")
    fiducials = frames.set_positions(info, electrodes, sensors.electrode_frame, notes)
    return _on_template(template, place_on_template(info, Digitisation(fiducials), notes), own)


def head_for_recording(
    recording: Recording, template: Template, own: HeadOptions, max_gb: float | None, notes: Notes
) -> HeadModel:
    """The head of those good channels that it can serve, with their own spelling."""
    if own.forward is not None:
        model = _from_given_forward(recording, template, own, max_gb, notes)
        return for_simulating(model, **template.simulating)
    sensors, digitised = recording.sensors(notes)
    types, unplaced = np.array(sensors.get_channel_types()), np.isnan(locations(sensors)[:, 0])
    # On the template an electrode may still be placed by its name.
    unplaced &= (types != "eeg") | bool(own.subject)
    names = np.array(sensors.ch_names)
    require(
        not unplaced[np.isin(types, ["mag", "grad"])].all() or set(types) <= {"eeg"},
        "the file does not say where its MEG coils are; give forward=, or the vendor's own file",
    )
    drop(recording.names, names[unplaced].tolist(), "no known position", notes)
    sensors = mne.pick_info(sensors, np.flatnonzero(~unplaced), verbose="error")
    # A recipe that names no skull leaves it to its own function, so there is none to report.
    skull = template.spec.get("skull_conductivity", SKULL_CONDUCTIVITY)
    if "eeg" in types and not own.bem and (own.subject or "skull_conductivity" in template.spec):
        notes.add(f"Skull: {skull:g} S/m, between scalp and brain of {SOFT_CONDUCTIVITY:g}.")
    if own.subject:
        # The skull is the user's to set, unless a BEM brings its own.
        used = [*SIMULATING, *["skull_conductivity"] * (not own.bem)]
        unused = [key for key in template.changed if key not in used]
        template.refuse_changes("with subject=", unused)
        files = {name: getattr(own, name) for name in ("subject", "trans", "bem")}
        paths = {name: file and existing(file, f"{name}=") for name, file in files.items()}
        notes.add("Head: the FreeSurfer subject's cortex and BEM.")
        frame = recording.options.electrode_frame or recording.electrodes.frame
        agreement.require_head_frame(sensors, digitised, frame, notes)
        folder = paths["subject"]
        paths["surfaces_dir"] = subject_dir(folder, folder.name)
        forward = subject_forward(sensors, **paths, skull_conductivity=skull, notes=notes)
        return for_simulating(replace(from_forward(forward), folder=folder), **template.simulating)
    notes.add("Head: the fsaverage template.")
    model = _on_template(template, place_on_template(sensors, digitised, notes), own)
    drop(model.channel_names, [], "that have no position", notes)
    return model


def _on_template(template: Template, placement: Placement | None, own: HeadOptions) -> HeadModel:
    return template.build(placement, read_regions(own.regions)[0] if own.regions else None)


def _from_given_forward(
    recording: Recording, template: Template, own: HeadOptions, max_gb: float | None, notes: Notes
) -> HeadModel:
    info, names = recording.signals.info, recording.names
    model, forward = _read_forward(template, own, recording.options, info.ch_names, max_gb, notes)
    absent = missing(names, model.channel_names)
    require(
        len(names) - len(absent) >= min(len(names), len(model.channel_names)) / 2,
        f"the forward is for other sensors: it has {some(model.channel_names, 3)}, the recording "
        f"{some(names, 3)}; compute one for this recording",
    )
    names = drop(names, absent, "not in the forward", notes)
    if forward:
        bads = marked(names, forward["info"]["bads"], model.channel_names)
        names = drop(names, bads, "bad in the forward", notes)
        agreement.require_same_sensors(forward["info"], info, names, "the forward", notes)
    types = info.get_channel_types(picks=rows_of(names, info.ch_names))
    model = model.pick(rows_of(names, model.channel_names))
    return replace(model, channel_names=tuple(names), channel_types=tuple(types))


def _read_forward(
    template: Template,
    own: HeadOptions,
    sensors: SensorOptions,
    recorded: list[str] | None,
    max_gb: float | None,
    notes: Notes,
) -> tuple[HeadModel, mne.Forward | None]:
    forward = own.forward
    template.refuse_changes("with forward=")
    sensors.refuse("with forward=, which already holds the physics", ["electrode_frame"])
    notes.add("Head: the given forward model.")
    if isinstance(forward, str | os.PathLike):
        path = existing(forward, "forward")
        if path.suffix.lower() in MATRIX_SUFFIXES:
            own.refuse("with a plain lead field, which has no subject", ["subjects_dir"])
            return read_lead_field(path, own, sensors.electrodes, recorded, max_gb, notes), None
        with reading(path):
            forward = mne.read_forward_solution(path, verbose="error")
    require(
        isinstance(forward, mne.Forward),
        f"forward must be an MNE Forward or a file, got {type(forward).__name__}",
    )
    complete = "with an MNE forward, which has its own sensors and sources"
    own.refuse(complete, ["source_positions", "forward_channels", "regions"])
    sensors.refuse(complete, ["electrodes"])
    model = from_forward(forward)
    return replace(model, folder=_subject_folder(model.space.subject, own, notes)), forward


def _subject_folder(subject: str, own: HeadOptions, notes: Notes) -> Path | None:
    """In `subjects_dir`, or else where MNE's own setting says."""
    if own.subjects_dir is not None:
        require(subject, "subjects_dir= cannot be used, as the forward names no subject")
        return existing(Path(own.subjects_dir, subject), "the forward's subject")
    usual = mne.get_config("SUBJECTS_DIR")
    if not (subject and usual and Path(usual, subject, "surf").is_dir()):
        return None
    notes.add(f"Anatomy: {subject}, from MNE's SUBJECTS_DIR.")
    return Path(usual, subject).absolute()
