"""Build the head that the options ask for, with a recording's channels or without."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import pdist

from esi_jax.config import instantiate
from esi_jax.errors import require, some
from esi_jax.files import existing, reading
from esi_jax.head.forward import from_forward, subject_forward
from esi_jax.head.model import HeadModel
from esi_jax.head.placement import locations, place_on_template
from esi_jax.head.template import template_head, template_sensors
from esi_jax.recordings.arrays import MATRIX_SUFFIXES
from esi_jax.recordings.channels import drop, missing, rows_of
from esi_jax.recordings.inputs import Inputs
from esi_jax.recordings.lead_fields import read_lead_field, read_regions

WARNING = "Warning: "  # marks the notes that the user must not miss


def head_without_recording(
    inputs: Inputs, template: Mapping[str, Any], notes: list[str]
) -> HeadModel:
    require(not inputs.subject, "subject= needs recording= for its sensors; or give forward=")
    if inputs.forward is None:
        return _on_template(None, inputs, template)
    model, forward = _read_forward(inputs, None, notes)
    bads = forward["info"]["bads"] if forward else []
    require(
        np.isfinite(model.sensor_positions).all(),
        "simulating needs the position of every sensor of the lead field; give electrodes=",
    )
    return model.pick([row for row, name in enumerate(model.channel_names) if name not in bads])


def head_for_recording(
    info: mne.Info, names: list[str], inputs: Inputs, template: Mapping[str, Any], notes: list[str]
) -> HeadModel:
    """The head of those of `names` that it can serve, in their order and with their spelling."""
    # CTF's reference sensors take part in the compensation, and so in the lead field.
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=[]) if info["comps"] else []
    sensors = mne.pick_info(info, [*rows_of(names, info.ch_names), *references], verbose="error")
    sensors["bads"] = []
    if inputs.subject:
        files = {name: getattr(inputs, name) for name in ("subject", "trans", "bem")}
        paths = {name: file and existing(file, f"{name}=") for name, file in files.items()}
        unplaced = [n for n, p in zip(names, locations(sensors), strict=False) if np.isnan(p).any()]
        drop(names, unplaced, "no known position", notes)
        placed = [row for row, name in enumerate(sensors.ch_names) if name not in unplaced]
        notes.append("Head: the FreeSurfer subject's cortex and BEM.")
        return from_forward(subject_forward(mne.pick_info(sensors, placed), **paths))
    if inputs.forward is None:
        sensors, placement = place_on_template(sensors)
        notes += ["Head: the fsaverage template.", *placement]
        return _on_template(sensors, inputs, template)

    model, forward = _read_forward(inputs, info.ch_names, notes)
    absent = missing(names, model.channel_names)
    require(
        len(names) - len(absent) >= min(len(names), len(model.channel_names)) / 2,
        f"the forward is for other sensors: it has {some(model.channel_names, 3)}, the recording "
        f"{some(names, 3)}; compute one for this recording",
    )
    names = drop(names, absent, "not in the forward", notes)
    if forward:
        good = missing(names, forward["info"]["bads"])
        names = drop(
            names, [name for name in names if name not in good], "bad in the forward", notes
        )
        _require_same_helmet(forward["info"], info, names, notes)
    types = info.get_channel_types(picks=rows_of(names, info.ch_names))
    model = model.pick(rows_of(names, model.channel_names))
    return replace(model, channel_names=tuple(names), channel_types=tuple(types))


def _on_template(
    sensors: mne.Info | None, inputs: Inputs, template: Mapping[str, Any]
) -> HeadModel:
    if not inputs.regions:
        return instantiate(template, sensors=sensors)
    sensors = sensors or template_sensors(template["montage"], template["system"], template["meg"])
    return template_head(sensors, read_regions(inputs.regions)[0], template["skull_conductivity"])


def _read_forward(
    inputs: Inputs, recorded: list[str] | None, notes: list[str]
) -> tuple[HeadModel, mne.Forward | None]:
    forward = inputs.forward
    notes.append("Head: the given forward model.")
    if isinstance(forward, str | os.PathLike):
        path = existing(forward, "forward")
        if path.suffix.lower() in MATRIX_SUFFIXES:
            return read_lead_field(path, inputs, recorded, notes), None
        with reading(path):
            forward = mne.read_forward_solution(path, verbose="error")
    require(
        isinstance(forward, mne.Forward),
        f"forward must be an MNE Forward or a file, got {type(forward).__name__}",
    )
    return from_forward(forward), forward


def _require_same_helmet(
    modelled: mne.Info, recorded: mne.Info, names: list[str], notes: list[str]
) -> None:
    """MEG channel names repeat across machines and sessions, so compare the sensors themselves."""
    types = recorded.get_channel_types(picks=rows_of(names, recorded.ch_names))
    meg = [name for name, kind in zip(names, types, strict=True) if kind != "eeg"]
    if len(meg) < 2:
        return
    rows = [(info, rows_of(meg, info["ch_names"])) for info in (modelled, recorded)]
    grades = [info["chs"][picks[0]]["coil_type"] >> 16 for info, picks in rows]
    require(
        grades[0] == grades[1],
        f"the forward has CTF compensation grade {grades[0]} and the recording {grades[1]}; "
        f"call apply_gradient_compensation({grades[0]}) on it, or compute the forward again",
    )
    shapes = [pdist(locations(info)[picks]) for info, picks in rows]
    require(
        not np.abs(shapes[0] - shapes[1]).mean() > 0.005,
        "the forward is for another MEG system: its sensors have the same names but other "
        "positions",
    )
    if modelled["dev_head_t"] and recorded["dev_head_t"]:
        moved = 1000 * np.linalg.norm(
            (modelled["dev_head_t"]["trans"] - recorded["dev_head_t"]["trans"])[:3, 3]
        )
        if moved > 5:
            notes.append(f"{WARNING}The head sat {moved:.0f} mm from where the forward has it.")
