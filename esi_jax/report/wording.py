"""A result in words: a line, a sentence, a table and a methods paragraph."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from esi_jax.localization.confidence import NO_SOURCE
from esi_jax.localization.result import LISTED_PEAKS, Findings

HEMISPHERES = {"lh": "left", "rh": "right"}
SENSORS = {"eeg": "EEG channels", "mag": "magnetometers", "grad": "gradiometers"}
# The notes that tell what was done, and not how a file was read, begin with these.
STEPS = ("Averaged", "Filtered", "Subtracted", "Left out", "Dropped", "Applied", "Regularised")
TOPICS = ("Head", "Electrodes", "Skull", "Noise", "Source orientations", "Head error")


def display_unit(unit: str) -> tuple[str, float]:
    return ("nA·m", 1e9) if unit == "A·m" else (unit, 1.0)


def milliseconds(seconds: float) -> str:
    return f"{round(1000 * seconds, 1):.10g} ms"


def coordinates(peak: Mapping[str, Any]) -> str:
    return ", ".join(str(round(x)) for x in peak["position_mm"])


def in_brief(result: Findings) -> str:
    if not result.peaks:
        return "no source found"
    peak = result.peaks[0]
    place = peak.get("label") or f"({coordinates(peak)}) mm"
    others = f" and {len(result.peaks) - 1} more" * (len(result.peaks) > 1)
    return f"peak in {place} at {milliseconds(peak['time_s'])}{others}"


def headline(result: Findings) -> str:
    """Where, when and how sure."""
    if not result.peaks:
        return NO_SOURCE if NO_SOURCE in result.warnings else "No source was found."
    peak = result.peaks[0]
    region, _, side = (label := peak.get("label") or "").rpartition("-")
    name = f"the {HEMISPHERES[side]} {region} region" if side in HEMISPHERES else label
    text = f"The strongest source is {f'in {name}, ' * bool(label)}at ({coordinates(peak)}) mm, "
    text += f"and peaks at {milliseconds(peak['time_s'])}."
    if "probability" not in peak:
        return f"{text} This method does not say how sure it is."
    text += f" It is there with a probability of {_chance(peak['probability'])}"
    text += f", and 90% likely to lie within {peak['region_90_radius_mm']:.0f} mm"
    if chance := peak.get("label_probabilities", {}).get(label):
        text += f" ({_chance(chance)} in that region)"
    return f"{text}."


def peak_rows(result: Findings) -> list[dict[str, Any]]:
    unit, scale = display_unit(result.unit)
    rows = []
    for rank, peak in enumerate(result.peaks[:LISTED_PEAKS], 1):
        chances = list(peak.get("label_probabilities", {}).items())[:2]
        names = ", ".join(f"{name} {_chance(chance)}" for name, chance in chances)
        row = {
            "peak": rank,
            "region": names or peak.get("label") or "",
            "x, y, z (mm)": coordinates(peak),
            "time": milliseconds(peak["time_s"]),
            unit: f"{scale * peak['amplitude']:.3g}",
        }
        if "probability" in peak:
            row["probability"] = _chance(peak["probability"])
            row["90% within"] = f"{peak['region_90_radius_mm']:.0f} mm"
        rows.append(row)
    return rows


def methods_paragraph(result: Findings, atlas: str | None) -> str:
    """From what the result records, so that it says nothing that was not done."""
    text = "Sources were estimated"
    if result.scalp:
        types = result.scalp.measured.get_channel_types()
        counts = [f"{types.count(kind)} {name}" for kind, name in SENSORS.items() if kind in types]
        text += f" from {' and '.join(counts)}"
    start, end = (milliseconds(time) for time in result.stc.times[[0, -1]])
    text += f", from {start} to {end}, at {len(result.stc.data)} locations"
    if about := result.provenance:
        options = ", ".join(f"{name} = {value}" for name, value in about.options.items())
        text += f", with {about.citation or about.method}"
        text += f" and {options}" * bool(options)
    parts = [f"{text}, in esi-jax {version('esi-jax')} and MNE-Python {version('mne')}."]
    parts += [note for note in result.notes if note.partition(":")[0] in TOPICS]
    steps = [note[0].lower() + note[1:] for note in result.notes if note.startswith(STEPS)]
    if steps:
        *first, last = (step.removesuffix(".") for step in steps)
        parts.append(f"We {'; '.join(first)}{'; and ' * bool(first)}{last}.")
    if atlas:
        known = "the Desikan-Killiany atlas (Desikan et al., 2006)"
        parts.append(f"Regions are those of {known if atlas == 'aparc' else f'the {atlas} atlas'}.")
    return " ".join(parts)


def _chance(probability: float) -> str:
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"
