"""A study on real recordings: where each method peaks, beside where the source is expected."""

import functools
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
from esi_jax.commands.studies import checks, plan
from esi_jax.commands.studies.plan import OWN_HEAD, Plan, Report, Study
from esi_jax.commands.studies.work import Work, unless_done
from esi_jax.evaluation.statistics import Rows
from esi_jax.report.html import Section, plain_label
from esi_jax.report.tables import panels
from esi_jax.support.errors import require, require_choice
from esi_jax.support.files import existing
from esi_jax.support.keywords import require_known
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
DATASETS = ("sample", "spm_face", "somato")


def recordings_plan(study: Study, settings: Config, folder: Path, runs: Path) -> Plan:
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
    trainings, analyses, seeds = [], {}, plan.training_seeds(study, settings)
    reserved = {label for one in study.analyses.values() for label in one.get("also", [])}
    for name, options in found[: 1 if settings["budget"]["brief"] else None]:
        methods = {solver: solver for solver in study.solvers}
        for label, seed in itertools.product(study.networks, seeds):
            if label not in reserved or label in study.analyses[name].get("also", []):
                run = plan.network_config(study, label, settings) | options
                if run["forward"] and isinstance(run["head"].get("true_heads"), int):
                    run["head"]["true_heads"] = None  # random heads are made around the template
                trainings.append(plan.training(f"{label} for {name}", run, seed, runs))
                methods[label + f", seed {seed}" * (len(seeds) > 1)] = str(
                    trainings[-1].work.folder
                )
        for label, method in methods.items():
            job = config.load("localize") | {key: settings[key] for key in OWN_HEAD}
            job |= options | {"method": method}
            analyses[name, label] = _analysis(f"Localising {name} by {label}", job, folder)
    require(analyses, "none of the methods under only= is meant for the recordings that are here")
    checks.check_trainings(trainings)

    def report() -> Report:
        rows = [
            {"recording": name, "method": label}
            | _peak(work.folder, study.analyses[name].get("expected_mm"))
            | {"report": str(work.folder.relative_to(folder) / "report.html")}
            for (name, label), work in analyses.items()
        ]
        text = "Positions are in mm, MNI on the template."
        sections = [Section("Strongest peaks", text, rows=rows)]
        if absent:
            sections.append(Section("Left out", "Their files were not found.", points=absent))
        shown = [{key: x for key, x in row.items() if key != "report"} for row in rows]
        return Report({"results": rows}, sections, _distance_figure(rows), {"results": shown})

    return Plan(trainings, list(analyses.values()), report)


def _analysis(label: str, job: Config, folder: Path) -> Work:
    where = folder / "analyses" / plan.folder_name(job)
    run, is_done = (functools.partial(x, job, where) for x in (localize.run, localize.is_done))
    return unless_done(label, where, run, is_done, "one recording")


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
    in_brain = [peak for peak in peaks if peak.get("kind") != "not_brain"]
    for peak in in_brain[:1]:
        row["probability"] = round(peak["probability"], 2) if "probability" in peak else ""
        if peak.get("kind") == "widespread":  # it has no one position
            continue
        row |= {axis: round(x) for axis, x in zip("xyz", peak["position_mm"], strict=True)}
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
