"""Step 3 of localising: solve a recording of any length and rate, a window at a time."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use, and take seconds
from jaxtyping import Float, Int
from tqdm import tqdm

from esi_jax.localization import colour
from esi_jax.methods import Built, sources_of
from esi_jax.recordings.signals import Signals
from esi_jax.runs.run import Clock
from esi_jax.support import streaming
from esi_jax.support.estimates import map_sources, scaled
from esi_jax.support.streaming import Long, Product

Data = Float[np.ndarray, "channels times"]
WHOLE_UP_TO_S = 2.5  # an evoked response is solved at once
WINDOW_S = 1.0
FILTER_REACH = 25  # samples at the slower rate, for both of SciPy's filters
RELEASE_EVERY = 8  # windows


class Piece(NamedTuple):
    """A method's result for these samples of the window, on the recording's own clock."""

    span: Int[np.ndarray, "samples"]
    result: Any


def stretches(signals: Signals) -> list[tuple[Int[np.ndarray, "length"], int]]:
    """The samples of each window, and how many of its first belong to the one before.

    All are of one length, so that the method compiles once. Marked samples are skipped.
    """
    samples, size = np.flatnonzero(signals.window & signals.usable), length(signals)
    firsts = ((start, min(start, len(samples) - size)) for start in range(0, len(samples), size))
    return [(samples[first : first + size], start - first) for start, first in firsts]


def length(signals: Signals) -> int:
    n_times, sfreq = int((signals.window & signals.usable).sum()), signals.info["sfreq"]
    return n_times if n_times <= WHOLE_UP_TO_S * sfreq else max(round(WINDOW_S * sfreq), 1)


def at_own_rate(
    solver: Callable[[Data, int], Any],
    data: Product,
    signals: Signals,
    calls: int,
    correlation: Any,
) -> Iterator[Piece]:
    """Yield each window's result. `calls` is the number of such recordings to come, as in `Built`.

    Given the noise's `correlation` in time, the method sees it white, and its estimate gets the
    colour back.
    """
    windows = stretches(signals)
    excess = None if correlation is None else colour.excess(correlation, length(signals))
    for samples, shared in progress(windows):
        sensors = (
            data[:, samples] if excess is None else colour.weighted(data[:, samples], 1 / excess)
        )
        result = solver(sensors, calls * len(windows))
        if excess is not None:
            result = map_sources(lambda x: colour.weighted(x, excess), result)
        span = samples[shared:] - signals.window.argmax()
        yield Piece(span, map_sources(lambda x: x[:, shared:], result))  # noqa: B023


def at_trained_rate(
    solver: Built, data: Product, signals: Signals, clock: Clock, calls: int
) -> Iterator[Piece]:
    """A network models time, so it sees each stretch between marks and breaks on its own."""
    ends = np.flatnonzero(np.diff(signals.usable) | (np.diff(signals.runs) != 0)) + 1
    for stretch in np.split(np.arange(len(signals.times)), ends):
        wanted = stretch[(signals.window & signals.usable)[stretch]]
        if wanted.size:
            clocks = (signals.times[stretch], signals.times[wanted], clock)
            own = Product(data.matrix, data.data[:, stretch[0] : stretch[-1] + 1])
            slow = _without_aliases(own, clock.sfreq / signals.info["sfreq"], signals.max_gb)
            for span, result in _tiled(solver, slow, *clocks, calls * (1 + ends.size)):
                yield Piece(wanted[span] - signals.window.argmax(), result)


def _without_aliases(data: Product, speed: float, max_gb: float | None) -> Long:
    """Down to `speed` times the rate and up again: a filter that leaves the time axis as it was."""
    (up, down), n_times = Fraction(speed).limit_denominator(1000).as_integer_ratio(), data.shape[1]
    if up >= down or n_times == 1:
        return data
    smooth, margin = streaming.long_zeros(len(data), n_times, max_gb), FILTER_REACH * down // up
    for span in streaming.spans(*data.shape):
        first = max(span.start - margin, 0) // down * down  # on the slower clock's samples
        part = data[:, first : span.stop + margin]
        for factors in ((up, down), (down, up)):
            part = scipy.signal.resample_poly(part, *factors, axis=1, padtype="edge")
        smooth[:, span] = part[:, span.start - first : span.stop - first]
    return smooth


def _tiled(
    solver: Built,
    data: Long,
    times: np.ndarray,
    wanted: np.ndarray,
    clock: Clock,
    calls: int,
) -> Iterator[tuple[slice, Any]]:
    """Resample to a network's rate, tile with windows of its length, and interpolate back.

    Tiles line up with the window a run was trained on, or else centre on the `wanted` times.
    """
    step, duration = 1 / clock.sfreq, clock.n_times / clock.sfreq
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
        yield span, map_sources(back, solver(sensors, calls * (1 + (tiles[-1] - tiles[0]) // 10)))


def fitted_to(piece: Piece, fields: Float[np.ndarray, "channels columns"], window: Long) -> Piece:
    """With the one positive gain that best fits its part of the whitened window."""
    fitted = fields @ sources_of(piece.result)
    gain = float(abs((fitted * window[:, piece.span]).sum()) / max((fitted**2).sum(), 1e-300))
    return Piece(piece.span, scaled(piece.result, gain))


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


def progress(windows: Any) -> Iterator[Any]:
    shown = tqdm(windows, unit="window", delay=2, mininterval=1, disable=len(windows) < 3)
    for number, window in enumerate(shown):
        yield window
        if number % RELEASE_EVERY == 0:
            streaming.release()
