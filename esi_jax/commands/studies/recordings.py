"""A study on real recordings: where each method peaks, beside where the source is expected."""

import itertools
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from esi_jax.commands import config, localize
from esi_jax.commands.studies.plan import (
    OWN_HEAD,
    Study,
    folder_name,
    trained,
    training_config,
    training_seeds,
)
from esi_jax.evaluation.statistics import Rows
from esi_jax.report.html import Section, plain_label
from esi_jax.report.tables import panels
from esi_jax.support.errors import require, require_choice
from esi_jax.support.files import existing
from esi_jax.support.keywords import require_known
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
DATASETS = ("sample", "spm_face", "somato")


def recordings_study(
    study: Study, settings: Config, folder: Path, runs: Path
) -> tuple[dict[str, Rows], Figure, list[Section]]:
    inputs = {name: _inputs(analysis, settings) for name, analysis in study.analyses.items()}
    found = [(name, options) for name, options in inputs.items() if "recording" in options]
    absent = [name for name in inputs if name not in dict(found)]
    require(
        found,
        "none of the study's recordings is here; name their folder with data=DIR, or let MNE "
        "fetch its own with download=true (gigabytes)",
    )
    if absent:
        log.info("Left out, for lack of their files: %s", ", ".join(absent))
    rows, seeds = [], training_seeds(study, settings)
    reserved = {label for one in study.analyses.values() for label in one.get("also", [])}
    for name, options in found[: 1 if settings["budget"]["brief"] else None]:
        methods = {solver: solver for solver in study.solvers}
        for (label, recipe), seed in itertools.product(study.networks.items(), seeds):
            if label not in reserved or label in study.analyses[name].get("also", []):
                plan = training_config(recipe, settings, seed) | options
                if plan["forward"] and isinstance(plan["head"].get("true_heads"), int):
                    plan["head"]["true_heads"] = None  # random heads are made around the template
                run = trained(plan, runs)
                methods[label + f", seed {seed}" * (len(seeds) > 1)] = str(run)
        for label, method in methods.items():
            job = config.load("localize") | {key: settings[key] for key in OWN_HEAD}
            job |= options | {"method": method}
            where = folder / "analyses" / folder_name(job)
            if not localize.is_done(job, where):
                localize.run(job, where)
            peak = _peak(where, study.analyses[name].get("expected_mm"))
            report = str(where.relative_to(folder) / "report.html")
            rows.append({"recording": name, "method": label} | peak | {"report": report})
    require(rows, "none of the methods under only= is meant for the recordings that are here")
    sections = [Section("Strongest peaks", "Positions are in mm, MNI on the template.", rows=rows)]
    if absent:
        sections.append(Section("Left out", "Their files were not found.", points=absent))
    return {"results": rows}, _distance_figure(rows), sections


def _inputs(analysis: Mapping[str, Any], settings: Config) -> Config:
    """The analysis's options, with its files if they can be found."""
    options = dict(analysis.get("options", {}))
    require_known(options, list(config.load("localize")), "an analysis")
    if "recording" in options:
        return options
    if settings["data"] and "local" in analysis:
        data = existing(settings["data"], "data=")
        if (data / analysis["local"]["recording"]).exists():
            return options | {key: str(data / name) for key, name in analysis["local"].items()}
    if "dataset" in analysis:
        require_choice("dataset", analysis["dataset"], DATASETS)
        dataset = getattr(mne.datasets, analysis["dataset"])
        # Not has_dataset, which writes what it finds into the user's MNE settings.
        data = dataset.data_path(download=settings["download"], update_path=False)
        if data.name:  # MNE gives an empty path for a dataset it lacks
            return options | {key: str(data / name) for key, name in analysis["mne"].items()}
    return options


def _peak(where: Path, expected_mm: list[list[float]] | None) -> dict[str, Any]:
    peaks = json.loads((where / "peaks.json").read_text())
    row: dict[str, Any] = dict.fromkeys(["x", "y", "z", "mm_from_expected", "probability"], "")
    for peak in peaks[:1]:
        row |= {axis: round(x) for axis, x in zip("xyz", peak["position_mm"], strict=True)}
        row["probability"] = round(peak["probability"], 2) if "probability" in peak else ""
        if expected_mm:
            gaps = np.linalg.norm(np.subtract(expected_mm, peak["position_mm"]), axis=1)
            row["mm_from_expected"] = round(gaps.min())
    return row | {"warnings": len(json.loads((where / "summary.json").read_text())["warnings"])}


def _distance_figure(rows: Rows) -> Figure:
    figure, (axes,) = panels(1)
    for number, method in enumerate(dict.fromkeys(row["method"] for row in rows)):
        own = [row for row in rows if row["method"] == method and row["mm_from_expected"] != ""]
        gaps, names = (
            [r["mm_from_expected"] for r in own],
            [plain_label(r["recording"]) for r in own],
        )
        axes.plot(gaps, names, "ox+sd"[number % 5], label=plain_label(method))
    axes.set(xlabel="strongest peak to the expected position (mm)", xlim=(0, None))
    axes.invert_yaxis()
    figure.legend(loc="outside right upper", frameon=False)
    return figure
