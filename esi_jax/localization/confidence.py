"""From a posterior over patches to peaks with probabilities, and reasons to distrust a fit."""

from typing import Any

import numpy as np
from jaxtyping import Float

from esi_jax.head.space import SourceSpace
from esi_jax.localization.peaks import describe
from esi_jax.patches.posterior import FOUND_ABOVE, Posterior, credible_regions

LISTED_ABOVE = 0.25
WEAK_EVIDENCE = "Weak evidence: there is probably a source, but no peak is more likely than not."
POOR_FIT_SHARE = 0.5  # of the signal beyond the noise
CLEAR_SIGNAL = 2.0  # whitened power, of which noise is 1
NO_SOURCE = "No source found: the data in this window are consistent with noise."


def patch_peaks(
    posterior: Posterior,
    values: Float[np.ndarray, "sources times"],
    times: Float[np.ndarray, "times"],
    space: SourceSpace,
    fits: bool,
) -> list[dict[str, Any]]:
    """One peak for each plausible patch, at the source that is on average nearest to its centre.

    An estimate that `fits` (see `explains_signal`) always has a peak, whatever its probability.
    """
    # The belief in one weak source can be shared among slots, so ask first if there is any.
    if 1 - np.prod(1 - posterior.presence) < FOUND_ABOVE and not fits:
        return []
    peaks, likeliest_patch = [], float(posterior.presence.max())
    regions = np.asarray(credible_regions(posterior.centres))
    for slot in np.flatnonzero(posterior.presence >= min(LISTED_ABOVE, likeliest_patch)):
        region, belief = np.flatnonzero(regions[slot]), np.asarray(posterior.centres[slot])
        likeliest = region[np.argsort(-belief[region])[:200]]
        distances = np.linalg.norm(
            space.positions[likeliest, None] - space.positions[region], axis=-1
        )
        middle = (distances @ belief[region]).argmin()
        source = likeliest[middle]
        instant = np.abs(values[source]).argmax()
        confidence = {
            "probability": round(float(posterior.presence[slot]), 4),
            "region_90": region.tolist(),
            "region_90_radius_mm": round(float(distances[middle].max()), 1),
        }
        peaks.append(describe(space, source, times[instant], values[source, instant]) | confidence)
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
