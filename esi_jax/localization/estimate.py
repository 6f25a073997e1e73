"""Apply a method to a prepared recording."""

from dataclasses import replace

import numpy as np

from esi_jax.config import Config
from esi_jax.errors import require
from esi_jax.head.model import WhitenedHead
from esi_jax.localization import windows
from esi_jax.localization.orientation import oriented
from esi_jax.localization.peaks import map_peaks
from esi_jax.localization.result import Localization, to_stc
from esi_jax.methods import STATISTICS, Method, sources_of
from esi_jax.recordings.heads import head_without_recording
from esi_jax.recordings.inputs import Inputs
from esi_jax.recordings.prepare import Prepared, prepare
from esi_jax.recordings.whitening import ASSUMED_SNR


def estimate(inputs: Inputs, template: Config, method: Method) -> tuple[Localization, Prepared]:
    """Read the recording, and localise its window."""
    bound = method.bound_head
    require(
        not bound
        or (inputs.forward is None and not inputs.subject and not inputs.regions)
        or _has_sources_of(bound, inputs),
        f"the run {method.name} is tied to the head it was trained on; leave out forward=, "
        "or train a run with it",
    )
    recording = prepare(inputs, template, bound and bound.model)
    notes, times = list(recording.notes), recording.times[recording.window]
    model, moments = oriented(recording.head.model, inputs.orientation, notes)
    space = model.space
    inputs.require_memory(
        4 * len(space.areas) * len(times), "the estimate", "set window= or use fewer sources"
    )
    whitened: WhitenedHead = bound or WhitenedHead(model, recording.head.whitener)
    if method.takes("snr") and "snr" not in method.options:
        method = replace(method, options={**method.options, "snr": ASSUMED_SNR})
        notes.append(f"Regularised for an SNR of {ASSUMED_SNR:g}, as MNE does by default.")
    head, data = whitened.to_device(), whitened.whitener @ recording.data
    solver, wanted = method.build(head), data[:, recording.window]
    if bound and method.run and method.run.clock.n_times > 1:
        clock = method.run.clock
        notes.append(f"The network saw windows of {clock.n_times} samples at {clock.sfreq:.4g} Hz.")
        pieces = windows.at_trained_rate(
            solver, data, recording.times, times, recording.sfreq, clock
        )
    else:
        pieces = windows.at_own_rate(solver, wanted, recording.sfreq)

    unit = STATISTICS.get(method.name, "A·m")
    weights = moments / whitened.scale if unit == "A·m" else np.ones(moments.shape)
    lead_field = np.asarray(head.lead_field)
    values, spread, misfit = np.empty((len(space.areas), len(times)), np.float32), None, 0.0
    for span, result in pieces:
        values[:, span] = _amplitudes(sources_of(result), weights)
        misfit += ((wanted[:, span] - lead_field @ sources_of(result)) ** 2).sum()
        if hasattr(result, "spread"):
            spread = np.empty_like(values) if spread is None else spread
            spread[:, span] = _amplitudes(result.spread, weights)
    require(np.isfinite(misfit), f"{method.name} gave no finite estimate for this recording")
    explained = float(1 - misfit / max((wanted**2).sum(), 1e-30)) if unit == "A·m" else None
    stc = to_stc(values, space, times[0], recording.sfreq)
    warnings = [note.removeprefix("Warning: ") for note in notes if note.startswith("Warning: ")]
    peaks = map_peaks(values, times, space)
    return Localization(stc, unit, peaks, explained, None, spread, notes, warnings), recording


def _amplitudes(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    vectors = columns.reshape(*weights.shape, -1) * weights[..., None]
    return vectors[:, 0] if weights.shape[1] == 1 else np.linalg.norm(vectors, axis=1)


def _has_sources_of(bound: WhitenedHead, inputs: Inputs) -> bool:
    """Whether the head that the user names is the one that the run holds."""
    if inputs.forward is None:
        return False
    given, own = head_without_recording(inputs, {}, []).space.positions, bound.model.space.positions
    return given.shape == own.shape and np.allclose(given, own, atol=0.1)
