"""Step 3 of localising: solve a recording of any length and rate, a window at a time."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use, and take seconds
from jax.tree_util import Partial
from jaxtyping import Float, Int
from tqdm import tqdm

from esi_jax.methods import apply, apply_once, sources_of
from esi_jax.recordings.signals import Signals
from esi_jax.runs.run import Clock

Data = Float[np.ndarray, "channels times"]
WHOLE_UP_TO_S = 2.5  # an evoked response is solved at once
WINDOW_S = 1.0


class Piece(NamedTuple):
    """A method's result for these samples of the window, on the recording's own clock."""

    span: Int[np.ndarray, "samples"]
    result: Any


def stretches(signals: Signals) -> list[tuple[Int[np.ndarray, "length"], int]]:
    """The samples of each window, and how many of its first belong to the one before.

    All are of one length, so that the method compiles once. Marked samples are skipped.
    """
    samples, sfreq = np.flatnonzero(signals.window & signals.usable), signals.info["sfreq"]
    n_times = len(samples)
    length = n_times if n_times <= WHOLE_UP_TO_S * sfreq else max(round(WINDOW_S * sfreq), 1)
    firsts = ((start, min(start, n_times - length)) for start in range(0, n_times, length))
    return [(samples[first : first + length], start - first) for start, first in firsts]


def at_own_rate(solver: Partial, data: Data, signals: Signals, once: bool) -> Iterator[Piece]:
    """With `once`, a single window is compiled for one use."""
    windows = stretches(signals)
    for samples, shared in progress(windows):
        result = solve(solver, data[:, samples], once and len(windows) == 1)
        span = samples[shared:] - signals.window.argmax()
        yield Piece(span, _in_time(result, lambda x: x[:, shared:]))  # noqa: B023


def at_trained_rate(
    solver: Partial, data: Data, signals: Signals, clock: Clock, once: bool
) -> Iterator[Piece]:
    """A network models time, so it sees each stretch between marks and breaks on its own."""
    ends = np.flatnonzero(np.diff(signals.usable) | (np.diff(signals.runs) != 0)) + 1
    for stretch in np.split(np.arange(len(signals.times)), ends):
        wanted = stretch[(signals.window & signals.usable)[stretch]]
        if wanted.size:
            clocks = (signals.times[stretch], signals.times[wanted], signals.info["sfreq"], clock)
            for span, result in _tiled(solver, data[:, stretch], *clocks, once and not ends.size):
                yield Piece(wanted[span] - signals.window.argmax(), result)


def _tiled(
    solver: Partial,
    data: Data,
    times: np.ndarray,
    wanted: np.ndarray,
    sfreq: float,
    clock: Clock,
    once: bool,
) -> Iterator[tuple[slice, Any]]:
    """Resample to a network's rate, tile with windows of its length, and interpolate back.

    Tiles line up with the window a run was trained on, or else centre on the `wanted` times.
    """
    ratio = Fraction(clock.sfreq / sfreq).limit_denominator(1000)
    step, duration = 1 / clock.sfreq, clock.n_times / clock.sfreq
    if ratio < 1 and len(times) > 1:
        # Down and up again: an anti-alias filter that leaves the time axis as it was.
        slow = scipy.signal.resample_poly(
            data, ratio.numerator, ratio.denominator, axis=1, padtype="edge"
        )
        data = scipy.signal.resample_poly(
            slow, ratio.denominator, ratio.numerator, axis=1, padtype="edge"
        )[:, : len(times)]
    origin = clock.start
    if origin is None:
        spare = duration - step - (wanted[-1] - wanted[0])
        origin = max(wanted[0] - max(spare, 0) / 2, times[0])
    tiles = np.floor((wanted - origin) / duration + 1e-6).astype(int)
    for tile in progress(np.unique(tiles)):
        grid = origin + tile * duration + np.arange(clock.n_times) * step
        near = slice(
            max(np.searchsorted(times, grid[0]) - 4, 0), np.searchsorted(times, grid[-1]) + 4
        )
        sensors = _interpolate(times[near], data[:, near], _mirrored(grid, times[near]))
        span = slice(*np.searchsorted(tiles, [tile, tile + 1]))
        back = lambda x: _interpolate(grid, x, wanted[span])  # noqa: B023, E731
        yield span, _in_time(solve(solver, sensors, once and tiles[-1] - tiles[0] < 10), back)


def fitted_to(piece: Piece, fields: Float[np.ndarray, "channels columns"], window: Data) -> Piece:
    """With the one positive gain that best fits its part of the whitened window."""
    fitted = fields @ sources_of(piece.result)
    gain = float(abs((fitted * window[:, piece.span]).sum()) / max((fitted**2).sum(), 1e-300))
    return Piece(piece.span, _in_time(piece.result, lambda x: gain * x))


def solve(solver: Partial, sensors: Data, once: bool) -> Any:
    result = (apply_once if once else apply)(solver, np.float32(sensors[None]))
    return jax.tree.map(lambda x: np.asarray(x)[0], result)


def _in_time(result: Any, change: Any) -> Any:
    """Apply `change` to those parts of a result that have a time axis."""
    if isinstance(result, np.ndarray):
        return change(result)
    timed = [name for name in ("sources", "spread") if name in result._fields]
    return result._replace(**{name: change(getattr(result, name)) for name in timed})


def _interpolate(known: np.ndarray, values: Data, wanted: np.ndarray) -> Data:
    if len(known) == 1:
        return np.repeat(values, len(wanted), 1)
    return scipy.interpolate.CubicSpline(known, values, axis=1)(
        np.clip(wanted, known[0], known[-1])
    )


def _mirrored(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Fold the parts of a tile that overhang the recording back into it."""
    span = max(times[-1] - times[0], 1e-9)
    return times[-1] - np.abs((grid - times[0]) % (2 * span) - span)


def progress(windows: Any) -> Any:
    return tqdm(windows, unit="window", delay=2, mininterval=1, disable=len(windows) < 3)
