"""Step 4 of localising: join the windows' results into one estimate, with its peaks and fit."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.localization.confidence import explains_signal, fit_warnings, patch_peaks
from esi_jax.localization.head import SourceModel
from esi_jax.localization.peaks import CONTINUOUS_SPAN_S, map_peaks
from esi_jax.localization.result import Findings, to_stc
from esi_jax.localization.windows import Piece
from esi_jax.methods import sources_of
from esi_jax.patches.posterior import Posterior
from esi_jax.recordings.signals import Signals
from esi_jax.solvers.common import CURRENT
from esi_jax.support import streaming
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes
from esi_jax.support.streaming import Product

NO_SPREAD = "The spread is zero everywhere: the method gave the same answer in every draw."


class Scales(NamedTuple):
    """What one unit of a method's output stands for: a whitened field, and a moment in A·m."""

    fields: Float[np.ndarray, "rank columns"]
    weights: Float[np.ndarray, "sources orientations"]
    unit: str


def assemble(
    pieces: Iterator[Piece],
    data: Product,
    signals: Signals,
    sources: SourceModel,
    scales: Scales,
    notes: Notes,
) -> tuple[Findings, Float[np.ndarray, "rank window"]]:
    """With what is left of `data`, the whitened window. One piece's output is held at a time."""
    model = sources.model
    times, space, is_current = signals.times[signals.window], model.space, scales.unit == CURRENT
    weights = scales.weights if is_current else np.ones(scales.weights.shape)
    zeros = functools.partial(streaming.long_zeros, times=len(times), max_gb=signals.max_gb)
    values = zeros(len(space.areas), dtype=np.float32)
    count = len(data) * (signals.window & signals.usable).sum()
    spread, probability, peaks, misfit = None, None, [], 0.0
    left, largest = zeros(len(data)), np.zeros(weights.shape)
    has_spread = False
    heading = np.zeros(weights.shape)
    for samples, result in pieces:
        span = as_slice(samples)
        values[:, span] = amplitudes(sources_of(result), weights, sources.is_signed)
        if sources.is_signed and weights.shape[1] > 1:
            # The normal gives no sign to a tangential source, so it keeps the one it has had.
            vectors = sources_of(result).reshape(*weights.shape, -1)
            direction = np.einsum("sot,st->so", vectors, values[:, span])
            signs = np.where((direction * heading).sum(1, keepdims=True) < 0, -1, 1)
            values[:, span] *= signs
            heading += signs * direction
        left[:, span] = data[:, span] - scales.fields @ sources_of(result)
        largest = _larger(largest, sources_of(result), weights)
        residual = left[:, span] ** 2
        misfit += float(residual.sum()) / count
        if getattr(result, "spread", None) is not None:
            spread = zeros(len(values), dtype=np.float32) if spread is None else spread
            spread[:, span] = np.abs(amplitudes(np.asarray(result.spread), weights))
            has_spread |= bool(result.spread.any())
        if isinstance(result, Posterior):
            probability = np.maximum(result.active, 0 if probability is None else probability)
            fits = explains_signal((data[:, span] ** 2).mean(), residual.mean())
            units = (scales.fields, float(weights.sum() / sources.moments.sum()))
            peaks += patch_peaks(result, values[:, span], times[span], sources, *units, fits)
    require(np.isfinite(misfit), "the method gave no finite estimate for this recording")
    if probability is None:
        span_s = CONTINUOUS_SPAN_S if signals.continuous else 0
        directions = np.einsum("so,sox->sx", largest, sources.vectors)
        length = max(round(span_s * signals.info["sfreq"]), 1)
        peaks = map_peaks(values, times, sources, directions, length)
    peaks.sort(key=lambda peak: -peak.get("strength", abs(peak["amplitude"])))
    power = float(np.trace(streaming.scatter(data))) / count
    explained = 1 - misfit / max(power, 1e-30) if is_current else None
    warnings = notes.warnings + fit_warnings(power, misfit if is_current else None, peaks)
    warnings += [NO_SPREAD] * (spread is not None and not has_spread)
    stc = to_stc(values, space, times[0], signals.info["sfreq"])
    peaks = [peak | {"explained": explained} for peak in peaks] if is_current else peaks
    findings = Findings(
        stc,
        scales.unit,
        peaks,
        explained,
        probability,
        spread,
        notes.steps,
        warnings,
        sources.error.name,
    )
    return findings, left


def as_slice(samples: np.ndarray) -> Any:
    """If they are consecutive, which NumPy then reads and writes several times sooner."""
    is_run = samples[-1] - samples[0] == len(samples) - 1
    return slice(samples[0], samples[-1] + 1) if is_run else samples


def _larger(largest: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each source's columns at the instant at which it is largest so far."""
    vectors = np.concatenate([largest[..., None], columns.reshape(*weights.shape, -1)], 2)
    instants = np.einsum("sot,sot,so->st", vectors, vectors, weights**2).argmax(1)
    return vectors[np.arange(len(vectors)), :, instants]


def amplitudes(columns: np.ndarray, weights: np.ndarray, signed: bool = False) -> np.ndarray:
    """With `signed`, along each source's main direction, turned to agree with its normal."""
    vectors = columns.reshape(*weights.shape, -1) * weights[..., None]
    if signed and weights.shape[1] > 1:
        return np.einsum("so,sot->st", main_directions(vectors), vectors)
    return vectors[:, 0] if weights.shape[1] == 1 else np.linalg.norm(vectors, axis=1)


def main_directions(
    vectors: Float[np.ndarray, "sources orientations times"],
) -> Float[np.ndarray, "sources orientations"]:
    """Turned to agree with the first orientation, which is the normal."""
    main = np.linalg.eigh(vectors @ vectors.mT)[1][..., -1]
    return main * np.where(main[:, :1] < 0, -1, 1)
