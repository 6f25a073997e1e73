"""From a posterior over patches to peaks with probabilities, and reasons to distrust a fit."""

from typing import Any

import numpy as np
from jaxtyping import Float

from esi_jax.anatomy.labels import likely_names
from esi_jax.localization.head import SourceModel
from esi_jax.localization.locations import locations
from esi_jax.localization.peaks import describe
from esi_jax.patches.posterior import FOUND_ABOVE, Posterior

LISTED_ABOVE = 0.25
WEAK_EVIDENCE = "Weak evidence: there is probably a source, but no peak is more likely than not."
POOR_FIT_SHARE = 0.5  # of the signal beyond the noise
CLEAR_SIGNAL = 2.0  # whitened power, of which noise is 1
NO_SOURCE = "No source found: the data in this window are consistent with noise."


def patch_peaks(
    posterior: Posterior,
    values: Float[np.ndarray, "sources times"],
    times: Float[np.ndarray, "times"],
    sources: SourceModel,
    fields: Float[np.ndarray, "rank columns"],
    fits: bool,
) -> list[dict[str, Any]]:
    """One peak for each plausible source.

    An estimate that `fits` (see `explains_signal`) always has a peak, whatever its probability.
    A dipole's amplitude is its whole moment, which the estimate spreads over the region.
    """
    # Several candidates can share one weak source, so ask first if there is any.
    if 1 - np.prod(1 - posterior.presence) < FOUND_ABOVE and not fits:
        return []
    model, peaks = sources.model, []
    positions = model.space.positions
    found = locations(
        posterior, fields, positions, sources.displacement_mm, sources.error.is_inexact
    )
    listed = min(LISTED_ABOVE, max(location.probability for location in found))
    for location in (location for location in found if location.probability >= listed):
        position, region = location.position(), location.region(positions)
        # Of the sources that carry the estimate, since the nearest may be across a fold.
        likely = location.sources[location.weights >= 0.2 * location.weights.max()]
        source = likely[np.linalg.norm(positions[likely] - position, axis=1).argmin()]
        instant = np.abs(values[source]).argmax()
        amplitude = values[source, instant]
        if sources.dipoles:
            amplitude = np.copysign(np.abs(values[region, instant]).sum(), amplitude)
        farthest = np.linalg.norm(positions[region] - position, axis=1).max()
        confidence = {
            "probability": round(location.probability, 4),
            "strength": round(location.strength, 4),
            "region_90": region.tolist(),
            "region_90_radius_mm": round(max(location.radius(), float(farthest)), 1),
        }
        names = likely_names(sources.regions, location.on_sources(model.space))
        peak = describe(model, source, times[instant], amplitude, position)
        peaks.append(peak | names | confidence)
    return peaks


def explains_signal(power: float, misfit: float) -> bool:
    """Whether the data rise clearly above the noise, and the estimate accounts for most of that."""
    return power > CLEAR_SIGNAL and misfit - 1 <= POOR_FIT_SHARE * (power - 1)


def fit_warnings(power: float, misfit: float | None, peaks: list[dict[str, Any]]) -> list[str]:
    """`power` and `misfit` are mean squares of the whitened data and of the residual."""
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
