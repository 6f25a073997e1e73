"""The report of a localised recording."""

from contextlib import suppress
from pathlib import Path

from matplotlib.figure import Figure

from esi_jax.anatomy.brain import Brain
from esi_jax.anatomy.subjects import TEMPLATE
from esi_jax.localization.result import Findings, Scalp
from esi_jax.report import views, wording
from esi_jax.report.cortex import Cortex, cortex_of
from esi_jax.report.courses import draw_courses
from esi_jax.report.html import Picture, Section, write_page
from esi_jax.report.sensors import sensor_figures
from esi_jax.report.viewer import scene
from esi_jax.report.views import LARGE, SHOWN_ABOVE, SMALL, Map, Peak
from esi_jax.support.errors import InputError
from esi_jax.support.specs import Config

PICTURED_PEAKS = 3


def recording_report(path: Path, result: Findings, brain: Brain, settings: Config) -> None:
    cortex, stc, atlas = cortex_of(brain), result.stc, None
    with suppress(InputError):  # the notes say why there are no names
        atlas = brain.shares().title
    frame = "MNI" if brain.space.subject == TEMPLATE else "the source space's own"
    fit = ""
    if result.explained is not None:
        fit = f" The estimate explains {result.explained:.0%} of the whitened data."
    if any(
        peak["amplitude"] != stc.data[peak["source"], _instant(result, peak)]
        for peak in result.peaks
    ):
        fit += " A peak's size is its whole moment, which the estimate spreads over its region."
    sections = [
        Section("", pictures=_lead_pictures(result, brain, cortex)),
        Section(
            "Peaks",
            f"Positions are in {frame} coordinates.{fit}",
            rows=wording.peak_rows(result),
            pictures=_further_pictures(result, brain, cortex),
        ),
        Section(
            "Explore",
            "Drag to turn the brain; slide to move in time.",
            scene=scene(cortex, brain.space, result),
        ),
        *(_sensor_sections(result.scalp, result, brain) if result.scalp else ()),
        Section("Methods", wording.methods_paragraph(result, atlas)),
        Section("Steps applied", points=result.notes),
    ]
    name = result.provenance.title if result.provenance else ""
    title = f"Sources of {name}" if name else f"Sources from {wording.milliseconds(stc.tmin)}"
    lead = wording.headline(result)
    warnings = [warning for warning in result.warnings if warning != lead]
    write_page(path.parent, title, sections, settings, warnings, path.name, lead)


def _instant(result: Findings, peak: Peak) -> int:
    return int(abs(result.stc.times - peak["time_s"]).argmin())


def _lead_pictures(result: Findings, brain: Brain, cortex: Cortex | None) -> list[Picture]:
    peak, values = next(iter(result.peaks), None), result.stc.data[:, result.instant]
    unit, scale = wording.display_unit(result.unit)
    text = (
        f"The estimate at {wording.milliseconds(result.stc.times[result.instant])}, from "
        f"{SHOWN_ABOVE:.0%} of its largest magnitude (yellow) to that magnitude (dark red), "
        f"{scale * abs(values).max():.3g} {unit}."
    )
    if peak and "region_90" in peak:
        text += " Black outline: the peak's 90% region."
    if cortex is None:
        return [_plane(brain, values, peak, view, text) for view in views.PLANES]
    if peak and peak.get("label"):
        text += f" Blue outline: {peak['label']}."
    return [Picture(views.peak_view(cortex, brain, values, peak, LARGE), text, "large")]


def _further_pictures(result: Findings, brain: Brain, cortex: Cortex | None) -> list[Picture]:
    if not result.peaks:
        return []
    figure = Figure(figsize=(5.2, 3))
    draw_courses(figure.add_axes((0.15, 0.16, 0.82, 0.8)), result)
    maps = []
    for rank, peak in enumerate(result.peaks[1:PICTURED_PEAKS], 2):
        when = wording.milliseconds(peak["time_s"])
        maps.append((result.stc.data[:, _instant(result, peak)], peak, f"Peak {rank}, at {when}."))
    if result.probability is not None:
        text = f"The probability of being active; dark red is {result.probability.max():.2f}."
        maps.append((result.probability, result.peaks[0], text))
    if result.spread is not None:
        text = "The standard deviation over dropout draws, at the strongest peak."
        maps.append((result.spread[:, result.instant], result.peaks[0], text))
    return [Picture(figure, "Time courses at the peaks' own sources.")] + [
        Picture(views.peak_view(cortex, brain, values, peak, SMALL), text)
        if cortex
        else _plane(brain, values, peak, "from above", text, "medium")
        for values, peak, text in maps
    ]


def _plane(
    brain: Brain, values: Map, peak: Peak | None, view: str, text: str, size: str = "small"
) -> Picture:
    figure = Figure(figsize=(3.6, 3.4))
    views.draw_plane(figure.add_axes((0.2, 0.14, 0.78, 0.84)), brain.space, values, peak, view)
    is_first = size != "small" or view == next(iter(views.PLANES))
    return Picture(figure, f"{view.capitalize()}. {text * is_first}", size)


def _sensor_sections(scalp: Scalp, result: Findings, brain: Brain) -> list[Section]:
    times, centre = result.stc.times, brain.space.positions.mean(0)
    figures = sensor_figures(scalp, centre, times[[0, -1]], times[result.instant])
    text = (
        "After the reference and the projectors. The window is shaded; the maps are at the red "
        "line, with the nose up."
    )
    if scalp.residual is None:
        text += " This method predicts no data, and so has no fit."
    heads = views.sensors_on_head(scalp.positions, brain.space)
    pictures = [
        Picture(image, f"From {'the ' * (v != 'above')}{v}.", "small") for v, image in heads.items()
    ]
    check = "A cap that sits turned or shifted here moves every source with it."
    return [
        Section("Fit at the sensors", text, pictures=[Picture(figure) for figure in figures]),
        *[Section("Sensors on the head", check, pictures=pictures)] * bool(pictures),
    ]
