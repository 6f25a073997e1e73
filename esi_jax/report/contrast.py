"""The figure and the page of a group's contrast."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from esi_jax.localization.group_test import LEVEL, Group, Rows
from esi_jax.report import views, wording
from esi_jax.report.cortex import cortex_of
from esi_jax.report.html import Picture, Section, plain_label, write_page
from esi_jax.report.tables import rounded, save_figure
from esi_jax.support.specs import Config

LISTED = 8
SIGNS = (
    "A sign is that of the current along the cortex's normal, so it differs between the walls of a "
    "fold and does not say which condition is the stronger."
)
EXTENT = "The test shows that the conditions differ, and not where or when a difference ends."


def contrast_report(
    folder: Path, group: Group, unit: str, tables: dict[str, Rows], config: Config, method: str
) -> str:
    """Write `figure.png` and `report.html`, and return the page's first sentence."""
    title, count = " − ".join(map(str, config["contrast"])), len(group.significant)
    figure, caption = _figure(group, unit, title)
    save_figure(figure, folder / "figure.png")
    best = f"p = {group.clusters[0].p:.2g}" if group.clusters else "there is no cluster"
    lead = f"In {len(group.differences)} people, " + (
        f"the conditions differ in {count} cluster(s) at p ≤ {LEVEL}; the surest has {best}."
        if count
        else f"no cluster reaches p ≤ {LEVEL} (at best, {best})."
    )
    methods = (
        f"Each person's two conditions went through one linear filter, made with {method} from "
        "both together. Their differences were tested against zero with MNE-Python's two-sided "
        f"spatio-temporal cluster permutation test, with clusters formed at p < {LEVEL}."
    )
    by_region = "Means over the window. p_corrected is by Bonferroni, for all regions."
    sections = [
        Section("", pictures=[Picture(figure, f"{caption} {SIGNS}", "large")]),
        Section("Clusters", EXTENT, rows=rounded(tables["clusters"][:LISTED]), cards=True),
        Section("Regions", by_region, rows=rounded(tables["regions"][:LISTED]), cards=True),
        Section("Methods", methods),
    ]
    warnings = [f"{x['recording']}: {x['warnings']}" for x in tables["recordings"] if x["warnings"]]
    write_page(folder, f"Contrast: {title}", sections, config, warnings, lead=lead)
    return lead


def _figure(group: Group, unit: str, title: str) -> tuple[Figure, str]:
    """Return the t map where the surest cluster is largest, above that place's time course."""
    whole = np.unravel_index(np.abs(group.t).argmax(), group.t.shape)
    source, sample = group.top(group.clusters[0]) if group.clusters else map(int, whole)
    figure = Figure(figsize=(8, 7), layout="constrained")
    above, below = figure.subplots(2, 1, height_ratios=[2.6, 1])
    values, when = group.t[:, sample], wording.milliseconds(group.times[sample])
    inside = np.any([0 * values, *(x.members[:, sample] for x in group.significant)], 0)
    if cortex := cortex_of(group.brain):
        views.draw_both_sides(above, cortex, group.brain, values, inside, is_signed=True)
    else:
        views.draw_plane(above, group.brain.space, values, None, "from above")
    views.add_colour_bar(
        figure, above, np.abs(values).max(), "t" if cortex else "|t|", bool(cortex)
    )
    above.set_title(plain_label(f"{title}, at {when}"))

    shown, scale = wording.display_unit(unit)
    courses, times = scale * group.differences[:, source], 1000 * group.times
    below.plot(times, courses.T, color="0.8", linewidth=0.6)
    mean, error = courses.mean(0), stats.sem(courses)
    below.fill_between(times, mean - error, mean + error, alpha=0.3, linewidth=0)
    below.plot(times, mean, marker="." * (len(times) < 30))
    below.axhline(0, color="black", linewidth=0.6)
    below.set(xlabel="time (ms)", ylabel=plain_label(shown))
    below.spines[["top", "right"]].set_visible(False)
    outline = f", with the clusters of p ≤ {LEVEL} outlined" * bool(cortex and inside.any())
    place = "surest cluster's" if group.clusters else "map's"
    return figure, (
        f"Above: the group's t at {when}{outline}. Below: each person's difference at the {place} "
        "largest t, and their mean ± SEM."
    )
