"""The one path from a user's recording to whitened data, shared by `localize` and `train`."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float

from esi_jax.errors import require, some
from esi_jax.files import existing, reading
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.recordings import channels
from esi_jax.recordings.electrodes import read_electrodes, set_positions
from esi_jax.recordings.heads import head_for_recording
from esi_jax.recordings.inputs import Inputs
from esi_jax.recordings.readers import open_recording
from esi_jax.recordings.signals import load_signals, samples_in
from esi_jax.recordings.whitening import build_whitener, given_covariance


class Prepared(NamedTuple):
    """A recording and its head, on the same channels.

    Attributes:
        data: In SI units, not yet whitened.
        window: The samples to localise.
        baseline: The samples that hold only noise.
        head: Its whitener gives that noise unit variance, in as many rows as the data's rank.
        rotation: From those rows back to the channels.
        notes: Every step applied and every channel dropped.
    """

    data: Float[np.ndarray, "channels times"]
    times: Float[np.ndarray, "times"]
    sfreq: float
    window: Bool[np.ndarray, "times"]
    baseline: Bool[np.ndarray, "times"]
    head: WhitenedHead
    rotation: Float[np.ndarray, "channels rank"]
    notes: list[str]


def prepare(
    inputs: Inputs, template: Mapping[str, Any], trained_on: HeadModel | None = None
) -> Prepared:
    """Read, clean and whiten. With `trained_on`, the head is that of a network bound to it."""
    notes: list[str] = []
    instance = open_recording(inputs)
    covariance = read_covariance(inputs.noise_cov)
    with reading(getattr(instance, "filenames", [None])[0] or "the recording"):  # type: ignore[arg-type]
        signals = load_signals(instance, inputs, notes)
    info = signals.info
    window = samples_in(signals.times, inputs.window, "window")
    channels.strip_shared_reference(info, notes)
    if inputs.electrodes:
        set_positions(info, read_electrodes(inputs.electrodes))
    names = channels.usable_channels(signals, inputs, notes)
    if covariance is not None:
        names = _with_covariance(names, covariance, notes)
    if trained_on is None:
        model = head_for_recording(info, names, inputs, template, notes)
    else:
        model = _bound_head(trained_on, names, notes)
    data = signals.data[channels.rows_of(model.channel_names, info.ch_names)]
    projectors, noise = list(info["projs"]), None
    if covariance is not None:
        projectors += covariance["projs"]
        noise = given_covariance(covariance, model, signals.nave, notes)
    whitener, rotation = build_whitener(model, data, signals.baseline, projectors, noise, notes)
    head = WhitenedHead(model, whitener)
    return Prepared(
        data, signals.times, info["sfreq"], window, signals.baseline, head, rotation, notes
    )


def read_covariance(source: Any) -> mne.Covariance | None:
    if isinstance(source, str | os.PathLike):
        path = existing(source, "noise covariance")
        with reading(path):
            return mne.read_cov(path, verbose="error")
    require(
        source is None or isinstance(source, mne.Covariance),
        f"noise_cov must be an MNE Covariance or a file, got {type(source).__name__}",
    )
    return source


def _with_covariance(names: list[str], covariance: mne.Covariance, notes: list[str]) -> list[str]:
    absent = channels.missing(names, covariance.ch_names)
    require(
        len(absent) < len(names),
        f"the noise covariance is for other sensors: it has {some(covariance.ch_names, 3)}, "
        f"the recording {some(names, 3)}",
    )
    names = channels.drop(names, absent, "not in the noise covariance", notes)
    good = channels.missing(names, covariance["bads"])
    return channels.drop(
        names, [n for n in names if n not in good], "bad in the noise covariance", notes
    )


def _bound_head(model: HeadModel, names: list[str], notes: list[str]) -> HeadModel:
    lacking = channels.missing(model.channel_names, names)
    require(
        not lacking,
        f"the trained run needs {len(lacking)} channels that are missing or bad in the recording "
        f"({some(lacking)}); train one with recording=, or use a method that serves any head",
    )
    channels.drop(
        names, channels.missing(names, model.channel_names), "unknown to the trained run", notes
    )
    notes.append("Head: the one that the run was trained on.")
    return model
