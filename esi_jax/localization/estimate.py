"""Step 4 of localising: one estimate for the whole window, with its peaks and its fit."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from esi_jax.head import Head
from esi_jax.localization.confidence import fit_warnings, notes_on_extent
from esi_jax.localization.head import SourceModel
from esi_jax.localization.peaks import CONTINUOUS_SPAN_S, described_map_peaks
from esi_jax.localization.result import Findings, to_stc
from esi_jax.localization.statements import Currents, stated_peaks
from esi_jax.localization.windows import Piece
from esi_jax.methods import sources_of
from esi_jax.methods.signs import along_normals, amplitudes
from esi_jax.peaks import PeakRule, Tally, intensity_of
from esi_jax.recordings.signals import Signals
from esi_jax.solvers.common import CURRENT
from esi_jax.support import streaming
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes
from esi_jax.support.streaming import Long, Product

NO_SPREAD = "The spread is zero everywhere: the method gave the same answer in every draw."
NOT_FINITE = "the method gave no finite estimate for this recording"


class Scales(NamedTuple):
    """What one unit of a method's output stands for: a whitened field, and a moment in A·m.

    Both cover any sites after the head's own sources, which `weights` leaves out.
    """

    fields: Float[np.ndarray, "rank columns"]
    vectors: Float[np.ndarray, "places orientations 3"]
    weights: Float[np.ndarray, "sources orientations"]
    unit: str

    def at_level(self, level: float, gain: float) -> "Scales":
        """Return them for a method that gets data `level` times the whitened, which `gain` made."""
        factor = gain * level
        return Scales(self.fields / level, self.vectors / factor, self.weights / factor, self.unit)


class Estimate(NamedTuple):
    """A method's answer for the whole window.

    Attributes:
        left: What it leaves of the whitened data.
        directions: Of each source where it is largest, for a method that states no intensity.
        active: Each source's probability of being active, if the method gives that itself.
    """

    values: Float[np.ndarray, "sources times"]
    left: Long
    tally: Tally
    currents: Currents | None
    directions: Float[np.ndarray, "sources 3"] | None = None
    spread: Float[np.ndarray, "sources times"] | None = None
    active: Float[np.ndarray, "sources"] | None = None


def from_pieces(
    pieces: Iterator[Piece],
    data: Product,
    signals: Signals,
    sources: SourceModel,
    scales: Scales,
    seen: Head,
    tally: Tally,
) -> Estimate:
    """Return the windows' estimates side by side. One piece's output is held at a time."""
    weights = scales.weights if scales.unit == CURRENT else np.ones(scales.weights.shape)
    zeros = functools.partial(streaming.long_zeros, times=data.shape[1], max_gb=signals.max_gb)
    values, left = zeros(len(weights), dtype=np.float32), zeros(len(data))
    largest, heading = np.zeros((2, *weights.shape))
    spread, active, products = None, None, np.zeros((scales.fields.shape[1], len(data)))
    for samples, result in pieces:
        span, columns = as_slice(samples), sources_of(result)
        require(np.isfinite(columns).all(), NOT_FINITE)
        own = columns[: weights.size]
        values[:, span] = amplitudes(own, weights, sources.signs)
        if sources.signs == "main" and weights.shape[1] > 1:
            # The normal gives no sign to a tangential source, so it keeps the one it has had.
            direction = np.einsum("sot,st->so", own.reshape(*weights.shape, -1), values[:, span])
            signs = np.where((direction * heading).sum(1, keepdims=True) < 0, -1, 1)
            values[:, span] *= signs
            heading += signs * direction
        left[:, span] = data[:, span] - scales.fields @ columns
        if getattr(result, "spread", None) is not None:
            spread = zeros(len(values), dtype=np.float32) if spread is None else spread
            spread[:, span] = np.abs(amplitudes(result.spread[: weights.size], weights, None))
        if (stated := intensity_of(result, seen)) is None:
            largest = _larger(largest, own, weights)
            continue
        tally.add(*stated)
        products += columns @ data[:, span].T
        if hasattr(result, "active"):
            active = np.maximum(result.active[: len(weights)], 0 if active is None else active)
    if not tally.windows:
        directions = np.einsum("so,sox->sx", largest, sources.vectors)
        return Estimate(values, left, tally, None, directions, spread)
    if len(samples) == data.shape[1]:
        currents = Currents(None, columns, columns, scales.vectors)
    else:  # the peaks' courses come from the one filter that is nearest to all of the windows'
        scatter = streaming.scatter(data)
        kernel = products @ np.linalg.pinv(scatter, 1e-9, hermitian=True)
        currents = Currents(kernel, data, kernel @ _root(scatter, signals), scales.vectors)
    return Estimate(values, left, tally, currents, None, spread, active)


def from_filter(
    kernel: Float[np.ndarray, "columns rank"],
    data: Product,
    signals: Signals,
    sources: SourceModel,
    scales: Scales,
    tally: Tally,
) -> Estimate:
    """Return the estimate of one linear filter, which is applied to the whitened `data`."""
    require(np.isfinite(kernel).all(), NOT_FINITE)
    root = kernel @ _root(streaming.scatter(data), signals)
    values = values_of(shown_filter(kernel, root, sources, scales.weights), data, signals.max_gb)
    left = Product(np.eye(len(data)) - scales.fields @ kernel, data)
    return Estimate(values, left, tally, Currents(kernel, data, root, scales.vectors))


def shown_filter(
    kernel: Float[np.ndarray, "columns rank"],
    currents: Float[np.ndarray, "columns any"],
    sources: SourceModel,
    weights: Float[np.ndarray, "sources orientations"],
) -> Float[np.ndarray, "sources orientations rank"]:
    """Return the filter in A·m. A signed one has one row a source, chosen for these currents."""
    own, vectors = (x[: weights.size].reshape(*weights.shape, -1) for x in (kernel, currents))
    own = own * weights[..., None]
    if sources.signs is None or weights.shape[1] == 1:
        return own
    return np.einsum("so,sor->sr", along_normals(vectors), own)[:, None]


def values_of(
    kernel: np.ndarray, data: Long, max_gb: float | None
) -> Float[np.ndarray, "sources window"]:
    """Return a filter's output: signed with one orientation, and else magnitudes."""
    matrix = np.asarray(kernel, np.float32).reshape(-1, len(data))
    values = streaming.long_zeros(len(kernel), data.shape[1], max_gb, np.float32)
    for span in streaming.spans(len(matrix), data.shape[1]):
        samples = data[:, span].T.astype(np.float32)  # with time first, as a long array has it
        if kernel.shape[1] == 1:
            np.matmul(samples, matrix.T, out=values[:, span].T)
        else:
            vectors = (samples @ matrix.T).reshape(-1, *kernel.shape[:2])
            values[:, span] = np.linalg.norm(vectors, axis=2).T
    return values


def findings_of(
    estimate: Estimate,
    data: Product,
    signals: Signals,
    sources: SourceModel,
    seen: Head,
    unit: str,
    rule: PeakRule,
    notes: Notes,
) -> Findings:
    """Return the estimate with its peaks, its fit and any warnings."""
    times, sfreq = signals.times[signals.window], signals.info["sfreq"]
    probability, courses = estimate.active, None
    if estimate.currents is None:
        span = max(round(CONTINUOUS_SPAN_S * sfreq * signals.continuous), 1)
        peaks = described_map_peaks(
            estimate.values, times, sources, seen, estimate.directions, rule, span
        )
    else:
        peaks, courses = stated_peaks(
            estimate.tally, estimate.currents, seen, sources, rule, signals
        )
        if probability is None and (stated := estimate.tally.stated):
            probability = np.float32(np.minimum(stated[0][: len(estimate.values), ::2].sum(1), 1))  # type: ignore[assignment]
    count = len(data) * (signals.window & signals.usable).sum()
    power, misfit = (float(np.trace(streaming.scatter(x))) / count for x in (data, estimate.left))
    explained = 1 - misfit / max(power, 1e-30) if unit == CURRENT else None
    warnings = notes.warnings + fit_warnings(power, explained, peaks)
    if estimate.spread is not None and not any(x.any() for x in streaming.blocks(estimate.spread)):
        warnings.append(NO_SPREAD)
    return Findings(
        to_stc(estimate.values, sources.model.space, times[0], sfreq),
        unit,
        [peak | {"explained": explained} for peak in peaks] if unit == CURRENT else peaks,
        explained,
        probability,
        estimate.spread,
        notes.steps + notes_on_extent(peaks),
        warnings,
        sources.error.name,
        courses=courses,
    )


def _root(
    scatter: Float[np.ndarray, "rank rank"], signals: Signals
) -> Float[np.ndarray, "rank rank"]:
    """Return columns with the same mean products as the samples that have this scatter."""
    powers, patterns = np.linalg.eigh(scatter / (signals.window & signals.usable).sum())
    return patterns * np.sqrt(np.maximum(powers, 0) * len(powers))


def as_slice(samples: np.ndarray) -> Any:
    """If they are consecutive, which NumPy then reads and writes several times sooner."""
    is_run = samples[-1] - samples[0] == len(samples) - 1
    return slice(samples[0], samples[-1] + 1) if is_run else samples


def _larger(largest: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each source's columns at the instant at which it is largest so far."""
    vectors = np.concatenate([largest[..., None], columns.reshape(*weights.shape, -1)], 2)
    instants = np.einsum("sot,sot,so->st", vectors, vectors, weights**2).argmax(1)
    return vectors[np.arange(len(vectors)), :, instants]
