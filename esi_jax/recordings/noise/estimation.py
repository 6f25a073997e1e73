"""Estimate the noise from a baseline or, with none, from the data themselves."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import orth

from esi_jax.recordings.signals import MIN_BASELINE_SAMPLES
from esi_jax.support.notes import Notes

Data = Float[np.ndarray, "channels times"]
Square = Float[np.ndarray, "channels channels"]
Basis = Float[np.ndarray, "channels rank"]
SHRINKAGES = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0])
BRAIN_SHARES = (0.25, 0.5, 0.75, 0.9, 0.97)
ASSUMED_SNR = 3.0
SOURCE_COURSES = 4


def mean_power(data: Data) -> float:
    return float(np.mean(data**2))


def _by_type(levels: dict[str, float], types: np.ndarray, basis: Basis) -> Square:
    return basis.T * np.array([levels[kind] for kind in types]) @ basis


def baseline_noise(
    baseline: Data, basis: Basis, types: np.ndarray, fields: Data | None, notes: Notes
) -> Square:
    """The baseline's covariance, shrunk and scaled by cross-validation.

    It shrinks towards white noise and, with `fields`, the likeliest share of activity from all of
    those sources. A short baseline cannot show that activity's many patterns by itself.
    """
    projected = basis @ (basis.T @ (baseline - baseline.mean(1, keepdims=True)))
    levels = {
        kind: mean_power(projected[types == kind]) + 1e-12 * mean_power(projected)
        for kind in set(types)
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


def beneath_sources(data: Data, white: Square, fields: Data, notes: Notes) -> Square:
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
        level = mean_power(np.linalg.solve(np.linalg.cholesky(noise), rest))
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
    """The held-out negative log-likelihood, the shrinkage that gives it, and the covariance.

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
    nll = np.log(misfit) + log_volume + 2 * np.log(np.diag(root)).mean()
    best = np.argmin(nll)
    shrunk = (1 - SHRINKAGES[best]) * white @ white.T / n_times + SHRINKAGES[best] * np.eye(rank)
    return nll[best], SHRINKAGES[best], misfit[best] * root @ shrunk @ root.T


def spectrum_noise(data: Data, basis: Basis, types: np.ndarray, notes: Notes) -> Square:
    """White noise for each sensor type, at the level that the median eigenvalue implies."""
    too_short = data.shape[1] < MIN_BASELINE_SAMPLES
    levels = {}
    for kind in set(types):
        part = orth(basis[types == kind], rcond=1e-3).T @ (basis[types == kind] @ (basis.T @ data))
        fewer, more = sorted(part.shape)
        if too_short or not part.size:
            levels[kind] = (mean_power(part) if part.size else 1.0) / (1 + ASSUMED_SNR**2)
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
