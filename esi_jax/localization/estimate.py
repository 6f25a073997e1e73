"""Apply a method to a prepared recording."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from esi_jax.config import Config
from esi_jax.errors import require
from esi_jax.head import Head
from esi_jax.head.model import WhitenedHead
from esi_jax.head.space import SourceSpace
from esi_jax.localization import windows
from esi_jax.localization.confidence import explains_signal, fit_warnings, patch_peaks
from esi_jax.localization.orientation import oriented
from esi_jax.localization.peaks import map_peaks
from esi_jax.localization.result import Localization, to_stc
from esi_jax.localization.windows import Piece
from esi_jax.methods import STATISTICS, Method, sources_of
from esi_jax.recordings.heads import WARNING, head_without_recording
from esi_jax.recordings.inputs import Inputs
from esi_jax.recordings.lead_fields import read_regions
from esi_jax.recordings.prepare import Prepared, prepare
from esi_jax.recordings.whitening import ASSUMED_SNR
from esi_jax.solvers.posterior import Posterior
from esi_jax.training.estimator import DropoutDraws


def estimate(inputs: Inputs, template: Config, method: Method) -> tuple[Localization, Prepared]:
    """Read the recording, and localise its window."""
    bound = method.bound_head
    require(
        not bound or _fits(bound, inputs),
        f"the run {method.name} is tied to the head it was trained on; leave out forward=, "
        "subject= and regions=, or train a run with them",
    )
    recording = prepare(inputs, template, bound.model if bound else None)
    notes, times = list(recording.notes), recording.times[recording.window]
    model, moments = oriented(recording.head.model, inputs.orientation, notes)
    size = 4 * len(model.space.areas) * len(times)
    inputs.require_memory(size, "the estimate", "set window= or use fewer sources")
    whitened = bound or WhitenedHead(model, recording.head.whitener)
    if method.takes("snr") and "snr" not in method.options:
        method = replace(method, options={**method.options, "snr": ASSUMED_SNR})
        notes.append(f"Regularised for an SNR of {ASSUMED_SNR:g}, as MNE does by default.")
    head = whitened.to_device()
    pieces = _solve(method, head, whitened.whitener @ recording.data, recording, notes)
    unit = STATISTICS.get(method.name, "A·m")
    weights = moments / whitened.scale if unit == "A·m" else np.ones(moments.shape)
    # The fit is judged against the recording's own noise, whichever whitener the method used.
    fields = recording.head.whitener @ model.gain.reshape(len(model.gain), -1) / whitened.scale
    return _assemble(pieces, recording, model.space, fields, weights, unit, notes), recording


def _solve(
    method: Method, head: Head, data: np.ndarray, recording: Prepared, notes: list[str]
) -> Iterator[Piece]:
    solver, clock = method.build(head), method.run.clock if method.run else None
    if clock is None or clock.n_times == 1:
        return windows.at_own_rate(solver, data[:, recording.window], recording.sfreq)
    notes.append(f"The network saw windows of {clock.n_times} samples at {clock.sfreq:.4g} Hz.")
    wanted = recording.times[recording.window]
    return windows.at_trained_rate(solver, data, recording.times, wanted, recording.sfreq, clock)


def _assemble(
    pieces: Iterator[Piece],
    recording: Prepared,
    space: SourceSpace,
    fields: Float[np.ndarray, "rank columns"],
    weights: Float[np.ndarray, "sources orientations"],
    unit: str,
    notes: list[str],
) -> Localization:
    """Join the windows' results, keeping only one window's full output at a time."""
    times = recording.times[recording.window]
    data = recording.head.whitener @ recording.data[:, recording.window]
    values = np.empty((len(space.areas), len(times)), np.float32)
    spread, probability, peaks, misfit = None, None, [], 0.0
    for span, result in pieces:
        values[:, span] = _amplitudes(sources_of(result), weights)
        residual = (data[:, span] - fields @ sources_of(result)) ** 2
        misfit += float(residual.sum()) / data.size
        if isinstance(result, DropoutDraws):
            spread = np.empty_like(values) if spread is None else spread
            spread[:, span] = _amplitudes(np.asarray(result.spread), weights)
        if isinstance(result, Posterior):
            probability = np.maximum(result.active, 0 if probability is None else probability)
            fits = explains_signal((data[:, span] ** 2).mean(), residual.mean())
            peaks += patch_peaks(result, values[:, span], times[span], space, fits)
    require(np.isfinite(misfit), "the method gave no finite estimate for this recording")
    if probability is None:
        peaks = map_peaks(values, times, space)
    peaks.sort(key=lambda peak: -abs(peak["amplitude"]))
    power, is_current = float((data**2).mean()), unit == "A·m"
    explained = 1 - misfit / max(power, 1e-30) if is_current else None
    warnings = fit_warnings(power, misfit if is_current else None, peaks)
    warnings += [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
    notes = [note for note in notes if not note.startswith(WARNING)]
    stc = to_stc(values, space, times[0], recording.sfreq)
    peaks = [peak | {"explained": explained} for peak in peaks] if is_current else peaks
    return Localization(stc, unit, peaks, explained, probability, spread, notes, warnings)


def _amplitudes(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    vectors = columns.reshape(*weights.shape, -1) * weights[..., None]
    return vectors[:, 0] if weights.shape[1] == 1 else np.linalg.norm(vectors, axis=1)


def _fits(bound: WhitenedHead, inputs: Inputs) -> bool:
    """Whether the head that the user names, if any, is the one that the run holds."""
    if inputs.subject or (inputs.forward is None and not inputs.regions):
        return not inputs.subject
    if inputs.forward is None:
        return np.array_equal(
            read_regions(inputs.regions or "")[0].parcels, bound.model.space.parcels
        )
    given, own = head_without_recording(inputs, {}, []).space.positions, bound.model.space.positions
    return given.shape == own.shape and np.allclose(given, own, atol=0.1)
