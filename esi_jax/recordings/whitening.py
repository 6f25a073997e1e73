"""The whitener: reference, projectors, rank and noise, in float64 and in one matrix."""

import os
from typing import Any

import mne
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import orth

from esi_jax.errors import require
from esi_jax.files import existing, reading
from esi_jax.head.model import TYPICAL_NOISE, HeadModel, WhitenedHead
from esi_jax.head.names import missing, rows_of
from esi_jax.notes import Notes
from esi_jax.recordings.signals import MIN_BASELINE_SAMPLES

Data = Float[np.ndarray, "channels times"]
Square = Float[np.ndarray, "channels channels"]
Basis = Float[np.ndarray, "channels rank"]
SHRINKAGES = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0])
BRAIN_SHARES = (0.25, 0.5, 0.75, 0.9, 0.97)
NOISE_FLOOR = 1e-4  # of the data's power: no recording is trusted beyond 40 dB
ASSUMED_SNR = 3.0
SOURCE_COURSES = 4


def build_whitener(
    model: HeadModel,
    data: Data,
    baseline: Bool[np.ndarray, "times"],
    projectors: list[mne.Projection],
    covariance: Square | None,
    notes: Notes,
    brain_noise: bool = False,
) -> tuple[Float[np.ndarray, "rank channels"], Basis]:
    """A matrix that gives the noise unit variance, and a rotation from its output to the channels.

    Whatever was projected out of the data is outside its range, and so leaves the lead field too.
    With `brain_noise`, a baseline is expected to hold activity of the whole brain.
    """
    typical = np.array([TYPICAL_NOISE[kind] for kind in model.channel_types])[:, None]
    types = np.array(model.channel_types)
    data = data / typical
    removed, used = removed_patterns(model, projectors)
    if "eeg" in types:
        notes.add("Applied the average reference to the EEG and its lead field.")
    if used:
        notes.add(f"Applied the projectors to data and lead field: {', '.join(used)}.")
    basis = _complement(removed / typical)
    basis = basis @ _occupied(basis.T @ data, notes)
    fields = basis.T @ (model.gain.reshape(len(types), -1) / typical) if brain_noise else None
    if covariance is not None:
        noise = basis.T @ (covariance / typical / typical.T) @ basis
    elif baseline.sum() >= MIN_BASELINE_SAMPLES and np.ptp(data[:, baseline], axis=1).any():
        noise = _baseline_noise(data[:, baseline], basis, types, fields, notes)
    else:
        noise = _spectrum_noise(data, basis, types, notes)
        if fields is not None and data.shape[1] >= MIN_BASELINE_SAMPLES:
            noise = _beneath_sources(basis.T @ data, noise, fields, notes)
    floor = NOISE_FLOOR * _power(basis.T @ data)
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


def _occupied(data: Data, notes: Notes) -> Basis:
    """The dimensions that ICA, interpolation or Maxwell filtering has left in the data."""
    require(data.any(), "the recording is zero on every channel once referenced")
    power, patterns = np.linalg.eigh(data @ data.T)
    # Fewer samples than channels always look deficient, and so does a noiseless simulation.
    visible = power[::-1][: max(data.shape[1] - 2, 1)]
    rank = _above_gap(visible, least=max(10, len(data) // 8))
    if rank == len(visible):
        return np.eye(len(data))
    notes.add(
        f"The data span only {rank} of {len(data)} dimensions; reduced the lead field to those."
    )
    return patterns[:, -rank:]


def _above_gap(descending: np.ndarray, least: int) -> int:
    """How many eigenvalues precede a drop to rounding error; all, unless at least `least` do."""
    values = np.maximum(descending / descending[0], 1e-16)
    cliffs = np.flatnonzero((values[1:] < 1e-4 * values[:-1]) & (values[1:] < 1e-8)) + 1
    return int(cliffs[0]) if cliffs.size and cliffs[0] >= least else len(values)


def _power(data: Data) -> float:
    return float(np.mean(data**2))


def _by_type(levels: dict[str, float], types: np.ndarray, basis: Basis) -> Square:
    return basis.T * np.array([levels[kind] for kind in types]) @ basis


def _baseline_noise(
    baseline: Data, basis: Basis, types: np.ndarray, fields: Data | None, notes: Notes
) -> Square:
    """The baseline's covariance, shrunk and scaled by cross-validation.

    It shrinks towards white noise and, with `fields`, the likeliest share of activity from all of
    those sources. A short baseline cannot show that activity's many patterns by itself.
    """
    projected = basis @ (basis.T @ (baseline - baseline.mean(1, keepdims=True)))
    levels = {
        kind: _power(projected[types == kind]) + 1e-12 * _power(projected) for kind in set(types)
    }
    targets = [white := _by_type(levels, types, basis)]
    if fields is not None:
        targets += [_with_brain(white, fields, share) for share in BRAIN_SHARES]
    fits = [_shrunk(basis.T @ projected, target) for target in targets]
    _, shrinkage, noise = min(fits, key=lambda fit: fit[0])
    notes.add(
        f"Noise: estimated from {baseline.shape[1]} baseline samples, with a shrinkage of "
        f"{shrinkage:g}."
    )
    return noise


def _with_brain(white: Square, fields: Data, share: float) -> Square:
    """Noise of the same power, of which a share comes from all sources alike."""
    brain = fields @ fields.T
    return (1 - share) * white + share * brain * len(white) / np.trace(
        np.linalg.solve(white, brain)
    )


def _beneath_sources(data: Data, white: Square, fields: Data, notes: Notes) -> Square:
    """With no baseline: the likeliest mix of white noise and brain activity in what is left of the
    data without their leading time courses."""
    if not white.any():
        return white
    courses = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(white), data), full_matrices=False)[
        2
    ]
    rest = data @ courses[min(SOURCE_COURSES, len(courses) // 4) :].T
    fits = []
    for share in (0, *BRAIN_SHARES, 0.99, 0.997):
        noise = _with_brain(white, fields, share)
        level = _power(np.linalg.solve(np.linalg.cholesky(noise), rest))
        fits.append(
            (
                np.log(level + 1e-300) + np.linalg.slogdet(noise)[1] / len(noise),
                share,
                level * noise,
            )
        )
    _, share, noise = min(fits, key=lambda fit: fit[0])
    if not share:
        return white
    notes.add(f"Took {share:.0%} of the noise to be brain activity, from the data's weaker parts.")
    return noise * rest.shape[1] / (data.shape[1] - len(courses) + rest.shape[1])


def _shrunk(data: Data, target: Square) -> tuple[float, float, Square]:
    """The held-out surprise, the shrinkage that gives it, and the covariance.

    Folds are blocks of time, since neighbouring samples of filtered data are nearly copies.
    """
    root = np.linalg.cholesky(target)
    white = np.linalg.solve(root, data)
    rank, n_times = white.shape
    misfit, log_volume = np.zeros(len(SHRINKAGES)), np.zeros(len(SHRINKAGES))
    for fold in np.array_split(np.arange(n_times), 4):
        rest = np.delete(white, fold, axis=1)
        values, vectors = np.linalg.eigh(rest @ rest.T / rest.shape[1])
        shrunk = (1 - SHRINKAGES[:, None]) * np.maximum(values, 0) + SHRINKAGES[:, None]
        misfit += (((vectors.T @ white[:, fold]) ** 2).sum(1) / shrunk).mean(1) / n_times
        log_volume += np.log(shrunk).mean(1) / 4
    surprise = np.log(misfit) + log_volume + 2 * np.log(np.diag(root)).mean()
    best = np.argmin(surprise)
    shrunk = (1 - SHRINKAGES[best]) * white @ white.T / n_times + SHRINKAGES[best] * np.eye(rank)
    return surprise[best], SHRINKAGES[best], misfit[best] * root @ shrunk @ root.T


def _spectrum_noise(data: Data, basis: Basis, types: np.ndarray, notes: Notes) -> Square:
    """White noise for each sensor type, at the level that the median eigenvalue implies."""
    too_short = data.shape[1] < MIN_BASELINE_SAMPLES
    levels = {}
    for kind in set(types):
        part = orth(basis[types == kind], rcond=1e-3).T @ (basis[types == kind] @ (basis.T @ data))
        fewer, more = sorted(part.shape)
        if too_short or not part.size:
            levels[kind] = (_power(part) if part.size else 1.0) / (1 + ASSUMED_SNR**2)
            continue
        values = np.linalg.eigvalsh(part @ part.T)[-fewer:] / more
        # The Marchenko-Pastur median is close to 1 − ratio/3 for every ratio up to 1.
        levels[kind] = max(float(np.median(values)), 0) / (1 - fewer / more / 3)
    notes.add(
        "Noise: no baseline and too few samples to measure it, so assumed an SNR of "
        f"{ASSUMED_SNR:g}."
        if too_short
        else "Noise: no baseline, so taken as white, at the level of the data's median eigenvalue."
    )
    return _by_type(levels, types, basis)
