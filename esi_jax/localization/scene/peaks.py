"""A scene as an estimate, with a peak for each of its sources."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from esi_jax.head.sites import Kind
from esi_jax.localization import confidence
from esi_jax.localization.locations import MASS
from esi_jax.localization.peaks import CONTINUOUS_SPAN_S, describe
from esi_jax.localization.result import LISTED_PEAKS, Findings, to_stc
from esi_jax.localization.scene.filters import Scene, direction
from esi_jax.localization.scene.kinds import Source, kinds_at
from esi_jax.localization.scene.search import Search
from esi_jax.localization.scene.tracks import site_name
from esi_jax.localization.windows import WINDOW_S
from esi_jax.patches.posterior import FOUND_ABOVE, credible_regions
from esi_jax.recordings.signals import Signals
from esi_jax.solvers.common import CURRENT
from esi_jax.support import streaming
from esi_jax.support.notes import Notes
from esi_jax.support.streaming import Long, Product


def values_of(
    kernel: np.ndarray, data: Long, max_gb: float | None
) -> Float[np.ndarray, "sources window"]:
    """Signed with one orientation, and else magnitudes."""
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
    scene: Scene, search: Search, data: Product, gain: float, signals: Signals, notes: Notes
) -> tuple[Findings, Product]:
    """With what is left of `data`, the whitened window, which `gain` has brought to unit noise."""
    usable, times = signals.usable[signals.window], signals.times[signals.window]
    count, whole = len(data) * usable.sum(), np.eye(len(data))
    covariance = streaming.scatter(data) / count

    def power_of(operator: np.ndarray) -> float:
        return float((scene.balance @ operator @ covariance * (scene.balance @ operator)).sum())

    # The diffuse part fits anything, so the warnings go by what the sources themselves explain.
    power, misfit = power_of(whole), power_of(whole - scene.fields @ scene.courses)
    chances = [source.probability for source in scene.sources]
    sizes = [x.probability * np.sqrt(x.power * len(x.samples) / count) for x in scene.sources]
    strengths = np.linalg.norm(scene.balance @ scene.fields, axis=0) * sizes
    # Over many windows a source has its largest probability, and noise alone gives some low ones.
    above = FOUND_ABOVE if signals.continuous else confidence.LISTED_ABOVE
    listed = confidence.listed(chances, confidence.explains_signal(power, misfit), above)
    listed.sort(key=lambda n: (scene.sources[n].kind == Kind.NOT_BRAIN, -strengths[n]))
    if signals.continuous:  # its background has ever new patterns, which are one thing to list
        wide = [n for n in listed if scene.sources[n].location is None]
        listed = [n for n in listed if n not in wide[1:]]
    explained = 1 - power_of(whole - scene.fit) / max(power, 1e-30)
    peaks, readers = [], []
    for number in listed:
        reader = scene.courses[[number]] / gain
        peak, sign = _peak(scene.sources[number], Product(reader, data), times, search, signals)
        peaks.append(
            peak | {"strength": round(float(strengths[number]), 4), "explained": explained}
        )
        readers.append(sign * reader)
    shown = Product(np.reshape(readers[:LISTED_PEAKS], (-1, len(data))), data)
    values = values_of(scene.kernel / gain, data, signals.max_gb)
    space = search.head.model.space
    inactive = [np.ones(len(space.areas)), *(1 - source.active for source in scene.sources)]
    findings = Findings(
        to_stc(values, space, times[0], signals.info["sfreq"]),
        CURRENT,
        peaks,
        explained,
        np.float32(1 - np.prod(inactive, 0)),  # type: ignore[arg-type]
        None,
        notes.steps + _on_extent(peaks),
        notes.warnings + confidence.fit_warnings(power, misfit, peaks),
        search.head.error.name,
        courses=streaming.stored(shown, signals.max_gb),
    )
    return findings, Product(whole - scene.fit, data)


def _peak(
    source: Source, course: Product, times: np.ndarray, search: Search, signals: Signals
) -> tuple[dict[str, Any], float]:
    """With the sign that makes its time course pass through the peak's `amplitude`."""
    dictionary, head = search.dictionary, search.head
    row, position, where = (
        _widespread(source, search) if source.location is None else _focal(source, search)
    )
    own = source.samples - signals.window.argmax()
    sizes = streaming.taken(course, own)[0]
    instant, top = own[np.abs(sizes).argmax()], sizes[np.abs(sizes).argmax()]
    orientation = direction(source, dictionary) * np.sign(top)
    # Only known folds give a sign of their own. Else the orientation says which way it points.
    has_folds = dictionary.fields.shape[2] == 1 and source.columns[row, 0]
    sign = float(np.sign(source.columns[row, 0] if has_folds else top))
    kinds = {kind.name.lower(): round(float(source.kinds[kind]), 4) for kind in Kind if kind}
    peak = describe(head, row, times[instant], sign * top, orientation, position) | where
    peak |= {"kind": source.kind.name.lower(), "kind_probabilities": kinds}
    peak["probability"] = round(min(float(source.probability), 1.0), 4)
    if signals.continuous:
        peak["onset_s"] = round(float(times[_onset(course, own[0], signals.info["sfreq"])]), 6)
    return peak, sign


def _focal(source: Source, search: Search) -> tuple[int, np.ndarray, dict[str, Any]]:
    """Where it is, given its kind."""
    dictionary, head, location = search.dictionary, search.head, source.location
    assert location is not None
    count = len(dictionary.shown)
    location = location.given(kinds_at(location, dictionary)[:, source.kind])
    location = location.widened(head.error.shift_mm)
    sizes = np.linalg.norm(source.columns[:count], axis=1) * dictionary.shown
    row, position, where = confidence.place(location, head, dictionary.shown, sizes)
    if source.kind != Kind.COMPACT:
        name = site_name(source, dictionary) or None
        where |= {"label": name, "label_probabilities": {}, "lobe": None, "lobe_probabilities": {}}
    return row, position, where


def _widespread(source: Source, search: Search) -> tuple[int, np.ndarray, dict[str, Any]]:
    """At its centre or else its largest, with the region and the names that hold its power."""
    positions = search.head.model.space.positions
    shares = ((source.columns * search.dictionary.moments)[: len(positions)] ** 2).sum(1)
    shares /= shares.sum()
    row = int(shares.argmax())
    if source.centre is not None:
        gaps = np.linalg.norm(positions - source.centre, axis=1)
        row = int(np.where(search.dictionary.shown, gaps, np.inf).argmin())
    distances = np.linalg.norm(positions - positions[row], axis=1)
    radius = np.quantile(distances, MASS, weights=shares, method="inverted_cdf")
    region = np.flatnonzero(credible_regions(shares, MASS))
    return row, positions[row], confidence.region_and_names(search.head, shares, region, radius)


def _on_extent(peaks: list[dict[str, Any]]) -> list[str]:
    chance = peaks[0]["kind_probabilities"]["widespread"] if peaks else 0
    note = f"The strongest source may be widespread ({chance:.0%}), and then has no one position."
    return [note] * (chance >= confidence.DOUBTED_FROM)


def _onset(course: Product, first: int, sfreq: float) -> int:
    """Where it first reaches half of its size, around the first window that holds it."""
    length, span = round(WINDOW_S * sfreq), max(round(CONTINUOUS_SPAN_S * sfreq), 1)
    start = max(first - length, 0)
    power = uniform_filter1d(course[:, start : first + 2 * length + 1][0] ** 2, span)
    return start + int(np.argmax(power >= power.max() / 4))
