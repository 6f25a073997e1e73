"""Reasons to distrust a fit."""

from typing import Any

from esi_jax.patches.posterior import FOUND_ABOVE

WEAK_EVIDENCE = "Weak evidence: no peak is more likely to exist than not."
DOUBTED_FROM = 0.25  # the probability of another kind from which the strongest source gets a remark
POOR_FIT_SHARE = 0.5  # of what could be explained, which is all but the noise
CLEAR_SIGNAL = 2.0  # whitened power, of which noise is 1
CHECK = "Check the bad channels, the sensor positions and the noise, or choose a shorter window."
NO_SOURCE = "No source found: the data in this window are consistent with noise."


def notes_on_extent(peaks: list[dict[str, Any]]) -> list[str]:
    """Return a remark if some of the activity may have no one position."""
    chance = sum(peak["probability"] for peak in peaks if peak.get("kind") == "widespread")
    note = f"The activity may be widespread ({chance:.0%}), and then has no one position."
    return [note] * (chance >= DOUBTED_FROM)


def fit_warnings(power: float, explained: float | None, peaks: list[dict[str, Any]]) -> list[str]:
    """Return them for whitened data of this mean square, of which a share is `explained`."""
    return _doubts(power, explained, peaks) + _artefacts(peaks)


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


def _doubts(power: float, explained: float | None, peaks: list[dict[str, Any]]) -> list[str]:
    is_clear = power > CLEAR_SIGNAL
    if is_clear and explained is not None and explained < POOR_FIT_SHARE * (1 - 1 / power):
        opening = "Poor fit" if peaks else "No source found, and a poor fit"
        share = f"explains only {max(explained, 0):.0%} of the whitened data"
        return [
            f"{opening}: the estimate {share}, though noise is {1 / power:.0%} of them. {CHECK}"
        ]
    if not peaks:
        return [
            f"No source found, though the data rise above the noise. {CHECK}"
            if is_clear
            else NO_SOURCE
        ]
    doubtful = all(peak.get("probability", 1) < FOUND_ABOVE for peak in peaks)
    return [WEAK_EVIDENCE] if doubtful else []
