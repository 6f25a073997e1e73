"""Estimate the noise from a baseline or, with none, from the data themselves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import orth

from esi_jax.recordings.signals import MIN_BASELINE_SAMPLES
from esi_jax.support import streaming
from esi_jax.support.notes import Notes

Data = Float[np.ndarray, "channels times"]
Square = Float[np.ndarray, "channels channels"]
Basis = Float[np.ndarray, "channels rank"]
SHRINKAGES = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0])
BRAIN_SHARES = (0.25, 0.5, 0.75, 0.9, 0.97)
ASSUMED_SNR = 3.0
SOURCE_COURSES = 4
FOLDS = 4


class Scatter(NamedTuple):
    """X Xᵀ of so many samples, which is all that the noise's estimates need of X."""

    matrix: Square
    n_times: int

    @property
    def power(self) -> float:
        """The mean square of X."""
        return float(np.diag(self.matrix).mean() / self.n_times)

    def behind(self, operator: Float[np.ndarray, "rows channels"]) -> "Scatter":
        return Scatter(operator @ self.matrix @ operator.T, self.n_times)


def _total(parts: Sequence[Scatter]) -> Scatter:
    return Scatter(np.sum([x.matrix for x in parts], 0), sum(x.n_times for x in parts))


def baseline_folds(data: streaming.Long, baseline: streaming.Mask) -> list[Scatter]:
    """About the baseline's mean. Folds are blocks of time, since neighbouring samples of filtered
    data are nearly copies."""
    centre, folds = streaming.mean(data, baseline), []
    for samples in np.array_split(np.flatnonzero(baseline), FOLDS):
        own = np.zeros_like(baseline)
        own[samples] = True
        folds.append(Scatter(streaming.scatter(data, own, centre), len(samples)))
    return folds


def _by_type(levels: dict[str, float], types: np.ndarray, basis: Basis) -> Square:
    return basis.T * np.array([levels[kind] for kind in types]) @ basis


def baseline_noise(
    folds: Sequence[Scatter],
    basis: Basis,
    types: np.ndarray,
    fields: Data | None,
    notes: Notes,
    source: str = "baseline samples",
) -> Square:
    """The baseline's covariance, shrunk and scaled by cross-validation.

    It shrinks towards white noise and, with `fields`, the likeliest share of activity from all of
    those sources. A short baseline cannot show that activity's many patterns by itself.
    """
    whole = _total(folds).behind(basis @ basis.T)
    powers = np.diag(whole.matrix) / whole.n_times
    levels = {kind: powers[types == kind].mean() + 1e-12 * powers.mean() for kind in set(types)}
    targets = [white := _by_type(levels, types, basis)]
    if fields is not None:
        targets += [_with_brain(white, fields, share) for share in BRAIN_SHARES]
    fits = [_shrunk([x.behind(basis.T) for x in folds], target) for target in targets]
    _, shrinkage, noise = min(fits, key=lambda fit: fit[0])
    notes.add(f"Noise: estimated from {whole.n_times} {source}, with a shrinkage of {shrinkage:g}.")
    return noise


def _with_brain(white: Square, fields: Data, share: float) -> Square:
    """Noise of the same power, of which a share comes from all sources alike."""
    brain = fields @ fields.T
    return (1 - share) * white + share * brain * len(white) / np.trace(
        np.linalg.solve(white, brain)
    )


def beneath_sources(data: Scatter, white: Square, fields: Data, notes: Notes) -> Square:
    """With no baseline: the likeliest mix of white noise and brain activity in what is left of the
    data without their leading time courses."""
    if not white.any():
        return white
    root, n_courses = np.linalg.cholesky(white), min(len(white), data.n_times)
    taken = min(SOURCE_COURSES, n_courses // 4)
    powers, patterns = np.linalg.eigh(data.behind(np.linalg.inv(root)).matrix)
    rest = (root @ patterns * np.sqrt(np.maximum(powers, 0)))[:, ::-1][:, taken:n_courses]
    fits = []
    for share in (0, *BRAIN_SHARES, 0.99, 0.997):
        noise = _with_brain(white, fields, share)
        level = float(np.mean(np.linalg.solve(np.linalg.cholesky(noise), rest) ** 2))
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
    return noise * rest.shape[1] / (data.n_times - taken)


def _shrunk(folds: Sequence[Scatter], target: Square) -> tuple[float, float, Square]:
    """The held-out negative log-likelihood, the shrinkage that gives it, and the covariance."""
    root = np.linalg.cholesky(target)
    folds = [fold.behind(np.linalg.inv(root)) for fold in folds]
    white, n_times = _total(folds)
    misfit, log_volume = np.zeros(len(SHRINKAGES)), np.zeros(len(SHRINKAGES))
    for fold in folds:
        values, vectors = np.linalg.eigh((white - fold.matrix) / (n_times - fold.n_times))
        shrunk = (1 - SHRINKAGES[:, None]) * np.maximum(values, 0) + SHRINKAGES[:, None]
        misfit += (np.diag(fold.behind(vectors.T).matrix) / shrunk).mean(1) / n_times
        log_volume += np.log(shrunk).mean(1) / len(folds)
    nll = np.log(misfit) + log_volume + 2 * np.log(np.diag(root)).mean()
    best = np.argmin(nll)
    shrunk = (1 - SHRINKAGES[best]) * white / n_times + SHRINKAGES[best] * np.eye(len(white))
    return nll[best], SHRINKAGES[best], misfit[best] * root @ shrunk @ root.T


def spectrum_noise(data: Scatter, basis: Basis, types: np.ndarray, notes: Notes) -> Square:
    """White noise for each sensor type, at the level that the median eigenvalue implies."""
    too_short = data.n_times < MIN_BASELINE_SAMPLES
    levels = {}
    for kind in set(types):
        own = basis[types == kind]
        part = data.behind(orth(own, rcond=1e-3).T @ own @ basis.T)
        fewer, more = sorted((len(part.matrix), part.n_times))
        if too_short or not fewer:
            levels[kind] = (part.power if fewer else 1.0) / (1 + ASSUMED_SNR**2)
            continue
        values = np.linalg.eigvalsh(part.matrix)[-fewer:] / more
        # The Marchenko-Pastur median is close to 1 − ratio/3 for every ratio up to 1.
        levels[kind] = max(float(np.median(values)), 0) / (1 - fewer / more / 3)
    notes.add(
        "Noise: no baseline and too few samples to measure it, so assumed an SNR of "
        f"{ASSUMED_SNR:g}."
        if too_short
        else "Noise: no baseline, so taken as white, at the level of the data's median eigenvalue."
    )
    return _by_type(levels, types, basis)
