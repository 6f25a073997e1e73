"""A result in words: a line, a sentence, a table and a methods paragraph."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from esi_jax.localization.confidence import NO_SOURCE
from esi_jax.localization.result import LISTED_PEAKS, Findings
from esi_jax.patches.posterior import FOUND_ABOVE

SURE_OF_A_NAME = 0.6  # below this probability, the headline names something larger
HEMISPHERES = {"lh": "left", "rh": "right"}
FRAMES = {
    "MNI305": "MNI305",
    "MRI": "the subject's MRI frame",
    "lead field": "the lead field's frame",
}
_KINDS = {"compact": "compact", "widespread": "widespread", "deep": "deep", "not_brain": "artefact"}
SENSORS = {"eeg": "EEG channels", "mag": "magnetometers", "grad": "gradiometers"}
# The notes that tell what was done, and not how a file was read, begin with these.
STEPS = (
    *("Averaged", "Filtered", "Subtracted", "Left out", "Dropped", "Applied", "Regularised"),
    *("Fitted", "Interpolated"),
)
TOPICS = ("Head", "Electrodes", "Skull", "Noise", "Source orientations", "Head error")


def display_unit(unit: str) -> tuple[str, float]:
    return ("nA·m", 1e9) if unit == "A·m" else (unit, 1.0)


def milliseconds(seconds: float) -> str:
    return f"{round(1000 * seconds, 1):.10g} ms"


def coordinates(peak: Mapping[str, Any], key: str = "position_mm") -> str:
    return ", ".join(str(round(x)) for x in peak[key])


def place(peak: Mapping[str, Any]) -> str:
    """Return its position with its frame, which the results of earlier releases do not state."""
    frame = f" in {FRAMES[peak['frame']]}" if "frame" in peak else ""
    return f"({coordinates(peak)}) mm{frame}"


def name(peak: Mapping[str, Any]) -> str:
    return "widespread" if peak.get("kind") == "widespread" else peak.get("label") or ""


def is_probable(peak: Mapping[str, Any]) -> bool:
    return peak.get("probability", 1) > FOUND_ABOVE


def in_brief(result: Findings) -> str:
    if not result.in_brain:
        return "no source found" + f", but an artefact ({_artefacts(result)})" * bool(result.peaks)
    peak = result.peaks[0]
    found = f"peak in {name(peak) or place(peak)}"
    found = "widespread activity" if peak.get("kind") == "widespread" else found
    count = sum(map(is_probable, result.peaks[1:]))
    others = f" and {count} more" * bool(count)
    return f"{found} at {milliseconds(peak['time_s'])}{others}"


def _artefacts(result: Findings) -> str:
    return " and ".join(dict.fromkeys(x["label"] for x in result.peaks[len(result.in_brain) :]))


def headline(result: Findings) -> str:
    """Return sentences on whether there is a source, and then, apart from that, where it lies."""
    if not result.peaks:
        return NO_SOURCE if NO_SOURCE in result.warnings else "No source was found."
    if not result.in_brain:
        return f"No source was found in the brain, only an artefact ({_artefacts(result)})."
    peak = result.peaks[0]
    when, where = milliseconds(peak["time_s"]), place(peak)
    if "probability" not in peak:
        region = f"in {_region(peak['label'], 'region')}, " if peak.get("label") else ""
        text = f"The strongest source is {region}at {where}, and peaks at {when}."
        return f"{text} This method does not say how sure it is."
    text = f"The strongest source peaks at {when}. The probability that it exists is "
    text += f"{_chance(peak['probability'])}. If it does, "
    kind, chances = peak.get("kind", "compact"), peak.get("kind_probabilities", {})
    if kind == "widespread":
        lobes = dict(list(peak["lobe_probabilities"].items())[:2])
        named = " and ".join(f"{_region(lobe, 'lobe')} ({x:.0%})" for lobe, x in lobes.items())
        over = f", {'mostly' if sum(lobes.values()) > 0.5 else 'partly'} over {named}" * bool(lobes)
        return f"{text}it is widespread ({_chance(chances[kind])}){over}, and has no one position."
    if kind == "deep":
        text += f"it lies deep in the brain ({_chance(chances[kind])}), "
        if peak["label"]:
            text += f"perhaps in the {_region(peak['label']).removeprefix('the ')}, "
    else:
        text += _where(peak)
    text += f"{'and ' * (not text.endswith('does, '))}it is 90% likely to lie within "
    text += f"{peak['region_90_radius_mm']:.0f} mm of {where}."
    rivals = [f"{_KINDS[k]} ({_chance(x)})" for k, x in chances.items() if k != kind and x >= 0.1]
    return text + f" It may be of another kind: {', '.join(rivals)}." * bool(rivals)


def _where(peak: Mapping[str, Any]) -> str:
    """Return a clause that names the region if it is probable, or else one or two lobes."""
    regions, lobes = (list(peak.get(f"{x}_probabilities", {}).items()) for x in ("label", "lobe"))
    if regions and (regions[0][1] >= SURE_OF_A_NAME or not lobes):
        label, chance = regions[0]
        return f"it most likely lies in {_region(label, 'region')} ({_chance(chance)}), "
    named = lobes[:1] if lobes and lobes[0][1] >= SURE_OF_A_NAME else lobes[:2]
    places = " or ".join(f"{_region(lobe, 'lobe')} ({_chance(x)})" for lobe, x in named)
    verb = "most likely lies" if sum(x for _, x in named) > 0.5 else "may lie"
    return f"it {verb} in {places}, " * bool(places)


def _region(label: str, noun: str = "") -> str:
    region, _, side = label.rpartition("-")
    noun = {"insula": "", "cingulate": "cortex"}.get(region, noun)
    return f"the {HEMISPHERES[side]} {region} {noun}".strip() if side in HEMISPHERES else label


def peak_rows(result: Findings) -> list[dict[str, Any]]:
    unit, scale = display_unit(result.unit)
    rows = []
    for rank, peak in enumerate(result.peaks[:LISTED_PEAKS], 1):
        kind = peak.get("kind", "compact")
        is_point = kind in ("compact", "deep")
        row: dict[str, Any] = {"peak": rank}
        if "probability" in peak:
            row["exists"] = _chance(peak["probability"])
        if "kind" in peak:
            row["kind"] = f"{_KINDS[kind]} {_chance(peak['kind_probabilities'][kind])}"
        if any(one.get("lobe") or one.get("lobe_probabilities") for one in result.peaks):
            row["lobe"] = _names(peak, "lobe", 2 if kind == "widespread" else 1)
        row["region"] = _names(peak, "label", 2) * (kind != "widespread")
        row["x, y, z (mm)"] = coordinates(peak) * is_point
        if peak.get("frame") == "MRI" and peak["position_mni_mm"]:
            row["MNI305 (mm)"] = coordinates(peak, "position_mni_mm") * is_point
        if "probability" in peak:
            row["90% within"] = f"{peak['region_90_radius_mm']:.0f} mm" * is_point
        if "onset_s" in peak:
            row["onset"] = milliseconds(peak["onset_s"])
        row["time"] = milliseconds(peak["time_s"])
        rows.append(row | {unit: f"{scale * peak['amplitude']:.3g}" * (kind != "not_brain")})
    return rows


def _names(peak: Mapping[str, Any], key: str, count: int) -> str:
    chances = list(peak.get(f"{key}_probabilities", {}).items())[:count]
    return ", ".join(f"{name} {_chance(x)}" for name, x in chances) or peak.get(key) or ""


def methods_paragraph(result: Findings, atlas: str | None) -> str:
    """Return it from what the result records, so that it says nothing that was not done."""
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
