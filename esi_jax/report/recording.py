"""The report of a localised recording."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from esi_jax.anatomy.brain import Brain
from esi_jax.anatomy.mri import mri_of
from esi_jax.localization.result import Findings, Scalp
from esi_jax.report import views, wording
from esi_jax.report.cortex import Cortex, cortex_of
from esi_jax.report.courses import draw_courses, leading_peaks
from esi_jax.report.html import Picture, Section, write_page
from esi_jax.report.sensors import sensor_figures
from esi_jax.report.slices import slices_figure
from esi_jax.report.viewer import scene
from esi_jax.report.views import LARGE, SMALL, Map, Peak
from esi_jax.support.errors import InputError
from esi_jax.support.specs import Config

PICTURED_PEAKS = 3


def recording_report(
    path: Path, result: Findings, brain: Brain, settings: Config, with_files: bool = False
) -> None:
    """Write the page and, `with_files`, its figures beside it."""
    cortex, stc, atlas = cortex_of(brain), result.stc, None
    with suppress(InputError):  # the notes say why there are no names
        atlas = brain.shares().title
    fit = ""
    if result.explained is not None:
        fit = f" The estimate explains {result.explained:.0%} of the whitened data."
    if result.probability is not None:
        fit += " All but “exists” is given that the source exists. Its size is its whole moment."
    sections = [
        Section("", pictures=_lead_pictures(result, brain, cortex)),
        Section(
            "Peaks",
            f"Positions are in {wording.FRAMES[brain.frame]}.{fit}",
            rows=wording.peak_rows(result),
            pictures=_further_pictures(result, brain, cortex),
            cards=True,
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
    used = _used(result, settings)
    lead = wording.headline(result)
    warnings = [warning for warning in result.warnings if warning != lead]
    write_page(path.parent, title, sections, used, warnings, path.name, lead, with_files)


def _instant(result: Findings, peak: Peak) -> int:
    return int(abs(result.stc.times - peak["time_s"]).argmin())


def _used(result: Findings, settings: Config) -> Config:
    """Return the settings that were used, without a config's head and its many defaults."""
    about, unused = result.provenance, ("head", "out", "options")
    used = {k: x for k, x in settings.items() if k not in unused and x not in (None, [])}
    used["window"] = result.stc.times[[0, -1]].round(6).tolist()
    if about is None:
        return used
    return used | {"method": about.method, "options": about.options} | (about.settings or {})


def _lead_pictures(result: Findings, brain: Brain, cortex: Cortex | None) -> list[Picture]:
    peak, values = next(iter(result.in_brain), None), result.stc.data[:, result.instant]
    unit, scale = wording.display_unit(result.unit)
    text = f"The estimate's magnitude at {wording.milliseconds(result.stc.times[result.instant])}."
    peaks = leading_peaks(result)
    if cortex and views.is_on_both_sides(cortex, peaks):
        has_region = any("region_90" in x and x.get("kind") != "widespread" for x in peaks)
        text += " Black outlines: the 90% regions of the main compact or deep peaks." * has_region
    elif peak and peak.get("kind") != "widespread":
        text += " Black outline: the peak's 90% region." * ("region_90" in peak)
        if cortex and peak.get("label") and peak.get("kind") != "deep":
            text += f" Blue outline: {peak['label']}."
    figure = _map_figure(brain, cortex, scale * values, peaks, f"{unit} a source", LARGE)
    pictures = [Picture(figure, text, "large", "estimate")]
    if peak and peak.get("kind") != "widespread" and (mri := mri_of(brain)):
        text = f"The peak on {mri.title}" + ", with its 90% radius" * ("region_90" in peak)
        figure = slices_figure(mri, brain.space.positions, peak)
        pictures.append(Picture(figure, f"{text}.", "large", "slices"))
    return pictures


def _further_pictures(result: Findings, brain: Brain, cortex: Cortex | None) -> list[Picture]:
    if not result.in_brain:
        return []
    figure, first = Figure(figsize=(5.2, 3)), result.peaks[0]
    draw_courses(figure.add_axes((0.15, 0.16, 0.82, 0.8)), result)
    (unit, scale), maps = wording.display_unit(result.unit), {}
    for rank, peak in enumerate(result.in_brain[1:PICTURED_PEAKS], 2):
        values = scale * result.stc.data[:, _instant(result, peak)]
        text = f"Peak {rank}, at {wording.milliseconds(peak['time_s'])}, on its own scale."
        top = abs(values[peak.get("region_90", [peak["source"]])]).max()
        values = values.clip(-top, top)  # or a stronger source would leave it without colour
        maps[f"peak-{rank}"] = (text, values, peak, f"{unit} a source")
    if result.probability is not None and result.head_error == "none":
        text = "The probability of being active."
        maps["probability"] = (text, result.probability, first, "probability")
    if result.spread is not None:
        text = "The estimate's standard deviation, at the strongest peak."
        maps["spread"] = (text, scale * result.spread[:, result.instant], first, unit)
    return [Picture(figure, "The probable peaks' time courses.", name="time-courses")] + [
        Picture(_map_figure(brain, cortex, values, [peak], label, SMALL), text, name=name)
        for name, (text, values, peak, label) in maps.items()
    ]


def _map_figure(
    brain: Brain, cortex: Cortex | None, values: Map, peaks: list[Peak], label: str, size: Any
) -> Figure:
    is_large = size == LARGE
    figure = Figure(
        figsize=(8, 4.8 if cortex else 2.8) if is_large else (4.4, 2.8), layout="constrained"
    )
    if cortex:
        grid = [figure.add_subplot()]
        views.draw_peak(grid[0], cortex, brain, values, peaks, size)
    else:
        planes = list(views.PLANES)[0 if is_large else -1 :]
        grid = list(figure.subplots(1, len(planes), squeeze=False)[0])
        for axes, view in zip(grid, planes, strict=True):
            views.draw_plane(axes, brain.space, values, next(iter(peaks), None), view)
    views.add_colour_bar(figure, grid, float(abs(values).max()), label)
    return figure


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
        Picture(image, f"From {'the ' * (v != 'above')}{v}.", "small", f"sensors-{v}")
        for v, image in heads.items()
    ]
    check = "A cap that sits turned or shifted here moves every source with it."
    return [
        Section(
            "Fit at the sensors",
            text,
            pictures=[Picture(x, name=f"fit-{n}") for n, x in enumerate(figures, 1)],
        ),
        *[Section("Sensors on the head", check, pictures=pictures)] * bool(pictures),
    ]
