"""Reasons to distrust a fit."""

from typing import Any

from esi_jax.patches.posterior import FOUND_ABOVE

WEAK_EVIDENCE = "Weak evidence: no peak is more likely to exist than not."
DOUBTED_FROM = 0.25  # the probability of another kind from which the strongest source gets a remark
POOR_FIT_SHARE = 0.5  # of the signal beyond the noise
CLEAR_SIGNAL = 2.0  # whitened power, of which noise is 1
NO_SOURCE = "No source found: the data in this window are consistent with noise."


def notes_on_extent(peaks: list[dict[str, Any]]) -> list[str]:
    """Return a remark if some of the activity may have no one position."""
    chance = sum(peak["probability"] for peak in peaks if peak.get("kind") == "widespread")
    note = f"The activity may be widespread ({chance:.0%}), and then has no one position."
    return [note] * (chance >= DOUBTED_FROM)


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
