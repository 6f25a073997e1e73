"""The whitener: reference, projectors, rank and noise, in float64 and in one matrix."""

import os
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from jaxtyping import Float
from scipy.linalg import orth

from esi_jax.head.model import TYPICAL_NOISE, HeadModel, WhitenedHead
from esi_jax.head.names import missing, rows_of
from esi_jax.recordings.noise.estimation import (
    Basis,
    Scatter,
    Square,
    baseline_folds,
    baseline_noise,
    beneath_sources,
    spectrum_noise,
)
from esi_jax.recordings.signals import MIN_BASELINE_SAMPLES, Signals
from esi_jax.support import streaming
from esi_jax.support.errors import require
from esi_jax.support.files import existing, reading
from esi_jax.support.notes import Notes

NOISE_FLOOR = 1e-4  # of the data's power: no recording is trusted beyond 40 dB


def build_whitener(
    model: HeadModel,
    signals: Signals,
    projectors: list[mne.Projection],
    covariance: Square | None,
    notes: Notes,
    brain_noise: bool = False,
    trial_folds: Sequence[Scatter] = (),
) -> tuple[Float[np.ndarray, "rank channels"], Basis]:
    """A matrix that gives the noise unit variance, and a rotation from its output to the channels.

    Whatever was projected out of the data is outside its range, and so leaves the lead field too.
    With `brain_noise`, a baseline is expected to hold activity of the whole brain.
    `trial_folds` hold the noise of the average's own trials, which then take its baseline's place.
    """
    typical = np.array([TYPICAL_NOISE[kind] for kind in model.channel_types])[:, None]
    types = np.array(model.channel_types)
    scaled, baseline = streaming.Product(np.diag(1 / typical[:, 0]), signals.data), signals.baseline
    removed, used = removed_patterns(model, projectors)
    if "eeg" in types:
        notes.add("Applied the average reference to the EEG and its lead field.")
    if used:
        notes.add(f"Applied the projectors to data and lead field: {', '.join(used)}.")
    basis = _complement(removed / typical)
    # Offsets and artefacts go before the squaring, whose rounding would keep a trace of them.
    referenced = streaming.Product(basis @ basis.T, scaled)
    data = Scatter(streaming.scatter(referenced, signals.usable), int(signals.usable.sum()))
    basis = basis @ _occupied(data.behind(basis.T), notes)
    fields = basis.T @ (model.gain.reshape(len(types), -1) / typical) if brain_noise else None
    if covariance is not None:
        noise = basis.T @ (covariance / typical / typical.T) @ basis
    elif trial_folds:
        folds = [fold.behind(basis @ basis.T / typical.T) for fold in trial_folds]
        noise = baseline_noise(folds, basis, types, fields, notes, "samples of the single trials")
    elif baseline.sum() >= MIN_BASELINE_SAMPLES and streaming.ranges(scaled, baseline).any():
        noise = baseline_noise(baseline_folds(referenced, baseline), basis, types, fields, notes)
    else:
        noise = spectrum_noise(data, basis, types, notes)
        if fields is not None and data.n_times >= MIN_BASELINE_SAMPLES:
            noise = beneath_sources(data.behind(basis.T), noise, fields, notes)
    if brain_noise and covariance is None:
        # Data of too few components to reduce the lead field to are not exact in all the others.
        empty = _empty(data.behind(basis.T))
        noise = noise + np.diag(noise).mean() * empty @ empty.T
    floor = NOISE_FLOOR * data.behind(basis.T).power
    if covariance is None and np.diag(noise).mean() < floor:
        noise += floor * np.eye(len(noise))
        notes.add("The data hold almost no noise; set its level 40 dB below theirs.")
    values, vectors = np.linalg.eigh(noise)
    require(values[-1] > 0, "the noise covariance is zero")
    kept = _above_gap(values[::-1], least=1)
    if kept < len(values):
        notes.add(
            f"The noise covariance spans only {kept} of {len(values)} dimensions; used those."
        )
    rotation = basis @ vectors[:, -kept:]
    return (rotation / np.sqrt(values[-kept:])).T / typical.T, rotation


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


def given_covariance(
    covariance: mne.Covariance, model: HeadModel, nave: int, notes: Notes
) -> Square:
    """These channels' part of a single-trial covariance, scaled to an average of `nave`."""
    rows = rows_of(model.channel_names, covariance.ch_names)
    matrix = np.diag(covariance.data) if covariance["diag"] else covariance.data
    matrix = matrix[np.ix_(rows, rows)]
    require(np.isfinite(matrix).all(), "the noise covariance holds NaN or infinite values")
    eeg = np.array(model.channel_types) == "eeg"
    matrix = matrix * (eeg[:, None] == eeg)  # as in MNE, EEG and MEG are whitened apart
    notes.add(f"Noise: the given covariance, divided by {nave} for the averaging.")
    return matrix / nave


def removed_patterns(
    model: HeadModel, projectors: list[mne.Projection]
) -> tuple[Float[np.ndarray, "channels patterns"], list[str]]:
    """The EEG's mean and the projectors' vectors, and the names of those projectors."""
    eeg = np.array(model.channel_types) == "eeg"
    patterns, used = [eeg.astype(float)], []
    for projector in projectors:
        if projector["kind"] == mne.io.constants.FIFF.FIFFV_PROJ_ITEM_EEG_AVREF:
            continue
        columns = projector["data"]["col_names"]
        absent = set(missing(model.channel_names, columns))
        present = [name for name in model.channel_names if name not in absent]
        vectors = np.zeros((len(projector["data"]["data"]), len(eeg)))
        rows = rows_of(present, model.channel_names)
        vectors[:, rows] = projector["data"]["data"][:, rows_of(present, columns)]
        patterns += list(vectors)
        used += [projector["desc"]] * bool(vectors.any())
    patterns = [pattern for pattern in patterns if pattern.any()]
    return np.reshape(patterns, (-1, len(eeg))).T, list(dict.fromkeys(used))


def unseen_projectors(head: WhitenedHead, projectors: list[mne.Projection]) -> list[str]:
    """Those applied to a recording whose patterns this head's whitener lets through."""
    unseen = []
    for projector in projectors:
        patterns, used = removed_patterns(head.model, [projector])
        passed = np.linalg.norm(head.whitener @ patterns, axis=0)
        usual = np.sqrt((head.whitener**2).sum(0) @ patterns**2)
        if projector["active"] and (passed > 0.05 * usual).any():
            unseen += used
    return unseen


def _complement(patterns: Float[np.ndarray, "channels patterns"]) -> Basis:
    if not patterns.size:
        return np.eye(len(patterns))
    # MNE's threshold, below which two projectors count as one.
    removed = orth(patterns / np.linalg.norm(patterns, axis=0), rcond=1e-2)
    return np.linalg.svd(removed)[0][:, removed.shape[1] :]


def _occupied(data: Scatter, notes: Notes) -> Basis:
    """The dimensions that ICA, interpolation or Maxwell filtering has left in the data."""
    require(data.matrix.any(), "the recording is zero on every channel once referenced")
    power, patterns = np.linalg.eigh(data.matrix)
    # Fewer samples than channels always look deficient, and so does a noiseless simulation.
    visible = power[::-1][: max(data.n_times - 2, 1)]
    rank = _above_gap(visible, least=max(10, len(power) // 8))
    if rank == len(visible):
        return np.eye(len(power))
    notes.add(
        f"The data span only {rank} of {len(power)} dimensions; reduced the lead field to those."
    )
    return patterns[:, -rank:]


def _empty(data: Scatter) -> Basis:
    """Return the dimensions in which the data hold nothing, if they are long enough to tell."""
    power, patterns = np.linalg.eigh(data.matrix)
    visible = power[::-1][: max(data.n_times - 2, 1)]
    rank = _above_gap(visible, least=1)
    return patterns[:, : 0 if rank == len(visible) else -rank]


def _above_gap(descending: np.ndarray, least: int) -> int:
    """How many eigenvalues precede a drop to rounding error; all, unless at least `least` do."""
    values = np.maximum(descending / descending[0], 1e-16)
    cliffs = np.flatnonzero((values[1:] < 1e-4 * values[:-1]) & (values[1:] < 1e-8)) + 1
    return int(cliffs[0]) if cliffs.size and cliffs[0] >= least else len(values)
