"""From a posterior over patches to peaks with probabilities, and reasons to distrust a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from esi_jax.anatomy.labels import likely_names
from esi_jax.anatomy.lobes import likely_lobes
from esi_jax.head.sites import Kind
from esi_jax.localization.head import SourceModel
from esi_jax.localization.locations import Location, candidates, distinct
from esi_jax.localization.peaks import describe
from esi_jax.patches.posterior import FOUND_ABOVE, Posterior

LISTED_ABOVE = 0.15
WEAK_EVIDENCE = "Weak evidence: there is probably a source, but no peak is more likely than not."
DOUBTED_FROM = 0.25  # the probability of another kind from which the strongest source gets a remark
POOR_FIT_SHARE = 0.5  # of the signal beyond the noise
CLEAR_SIGNAL = 2.0  # whitened power, of which noise is 1
NO_SOURCE = "No source found: the data in this window are consistent with noise."


def listed(probabilities: Sequence[float], fits: bool, above: float = LISTED_ABOVE) -> list[int]:
    """Which sources get a peak. An estimate that `fits` (see `explains_signal`) always has one."""
    # Several candidates can share one weak source, so ask first if there is any.
    if 1 - np.prod(1 - np.array(probabilities)) < FOUND_ABOVE and not fits:
        return []
    least = min(above, max(probabilities, default=0))
    return [number for number, chance in enumerate(probabilities) if chance >= least and chance]


def place(
    location: Location,
    head: SourceModel,
    allowed: Bool[np.ndarray, "sources"],
    sizes: Float[np.ndarray, "sources"],
) -> tuple[int, np.ndarray, dict[str, Any]]:
    """The row of the estimate that stands for it, its position, and `region_and_names`."""
    space, position = head.model.space, location.position()
    distances = np.linalg.norm(space.positions - position, axis=1)
    # Of the sources that carry the estimate, since the nearest may be across a fold.
    source = np.where(allowed & (sizes >= 0.2 * sizes.max()), distances, np.inf).argmin()
    region = location.region(space.positions)
    region = region[allowed[region]] if allowed[region].any() else np.array([source])
    radius = location.radius()
    if not location.blur_mm.any():
        radius = max(radius, distances[region].max())
    chances = location.on_sources(space.positions, space.areas * allowed)
    return int(source), position, region_and_names(head, chances, region, radius)


def region_and_names(
    head: SourceModel, chances: Float[np.ndarray, "sources"], region: np.ndarray, radius: Any
) -> dict[str, Any]:
    extent = {"region_90": region.tolist(), "region_90_radius_mm": round(float(radius), 1)}
    return likely_names(head.regions, chances) | likely_lobes(head.lobes, chances) | extent


def patch_peaks(
    posterior: Posterior,
    values: Float[np.ndarray, "sources times"],
    times: Float[np.ndarray, "times"],
    head: SourceModel,
    fields: Float[np.ndarray, "rank columns"],
    scale: float,
    fits: bool,
) -> list[dict[str, Any]]:
    """On an exact head, where every source is taken to be compact.

    `scale` takes the posterior's sources to the units of `head.vectors`.
    """
    count = len(values)
    found = distinct(
        candidates(posterior, fields, head.model.space.positions, head.displacement_mm)
    )
    if not listed(posterior.presence.tolist(), fits):
        return []
    kinds = {kind.name.lower(): float(kind == Kind.COMPACT) for kind in Kind if kind}
    peaks = []
    for location in (found[n] for n in listed([one.probability for one in found], True)):
        chances = np.bincount(location.sources, location.weights, count)
        source, position, where = place(location, head, np.ones(count, bool), chances)
        instant = np.abs(values[source]).argmax()
        columns = posterior.sources[:, instant].reshape(count, -1) * location.owned[:, None]
        orientation = np.tensordot(columns, head.vectors, 2)
        moment = np.copysign(np.linalg.norm(orientation) * scale, values[source, instant])
        peak = describe(head, source, times[instant], moment, orientation, position) | where
        peak |= {"kind": "compact", "kind_probabilities": dict(kinds)}
        peak["probability"] = round(location.probability, 4)
        peaks.append(peak | {"strength": round(location.strength, 4)})
    return peaks


def explains_signal(power: float, misfit: float) -> bool:
    """Whether the data rise clearly above the noise, and the estimate accounts for most of that."""
    return power > CLEAR_SIGNAL and misfit - 1 <= POOR_FIT_SHARE * (power - 1)


def fit_warnings(power: float, misfit: float | None, peaks: list[dict[str, Any]]) -> list[str]:
    """`power` and `misfit` are mean squares of the whitened data and of the residual."""
    return _doubts(power, misfit, peaks) + _artefacts(peaks)


def _artefacts(peaks: list[dict[str, Any]]) -> list[str]:
    chances = [
        x.get("probability", 0) * x.get("kind_probabilities", {}).get("not_brain", 0) for x in peaks
    ]
    found = [x for x, chance in zip(peaks, chances, strict=True) if chance > FOUND_ABOVE]
    if names := list(dict.fromkeys(peak["label"] for peak in found)):
        return [
            f"Artefact: part of the signal comes from the {' and the '.join(names)}. It is left "
            "out of the estimate, but can disturb it; clean the data or choose another window."
        ]
    chance = sum(chances[:1])
    return [f"The strongest source may be an artefact ({chance:.0%})."] * (chance >= DOUBTED_FROM)


def _doubts(power: float, misfit: float | None, peaks: list[dict[str, Any]]) -> list[str]:
    if power > CLEAR_SIGNAL and not peaks:
        return [_poor_fit("No source found, and a poor fit", 1.0)]
    if power > CLEAR_SIGNAL and misfit is not None and not explains_signal(power, misfit):
        return [_poor_fit("Poor fit", min((misfit - 1) / (power - 1), 1))]
    if not peaks:
        return [NO_SOURCE]
    doubtful = all(peak.get("probability", 1) < FOUND_ABOVE for peak in peaks)
    return [WEAK_EVIDENCE] if doubtful else []


def _poor_fit(opening: str, unexplained: float) -> str:
    return (
        f"{opening}: {unexplained:.0%} of the signal above the noise is unexplained. Check the bad "
        "channels, the sensor positions and the noise estimate, or choose a shorter window."
    )
