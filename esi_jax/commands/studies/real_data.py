"""A study's methods on the tables of real recordings that `data=` holds."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from esi_jax.api.real_data import gaps_in, score_recording
from esi_jax.commands import objects
from esi_jax.commands.studies.plan import Plan, Report, Study, folder_name
from esi_jax.commands.studies.work import Work, unless_done
from esi_jax.evaluation.statistics import Rows
from esi_jax.methods import open_method
from esi_jax.recordings.input_files import option_files
from esi_jax.recordings.truth import Entry, read_truth
from esi_jax.report.html import Section
from esi_jax.report.tables import rounded
from esi_jax.runs.results import is_current, mark_inputs, replacing_result
from esi_jax.support.errors import require
from esi_jax.support.files import existing, read_json, write_text
from esi_jax.support.notes import announce
from esi_jax.support.specs import Config, describe

log = logging.getLogger(__name__)
MEANS = ("error_mm", "in_region_90", "in_box", "explained")
TEXT = "Means over the recordings, for each method's strongest peak. recordings.csv lists them all."


def find_recordings(study: Study, settings: Config) -> dict[str, list[Entry]]:
    """By label, with none for a table whose files are absent."""
    if not settings["data"] or study.analyses or study.checks:
        return {}
    if not study.real:
        announce(["data= has no effect, since this study has no real recordings."])
        return {}
    data = existing(settings["data"], "data=")
    if data.is_file():
        return {data.name: read_truth(data)}
    found = {label: _entries(table, data) for label, table in study.real.items()}
    require(
        any(found.values()),
        f"{data} holds none of the study's recordings ({', '.join(found)}); data= may also be a "
        "table of your own",
    )
    return found


def _entries(table: str | list[Mapping[str, Any]], data: Path) -> list[Entry]:
    if isinstance(table, str):
        return read_truth(data / table) if (data / table).exists() else []
    rows = [
        {**row, "file": path.relative_to(data).as_posix()}
        for row in table
        for path in sorted(data.glob(row["file"]))
    ]
    return read_truth(rows, data) if rows else []


def real_data_plan(
    study: Study, settings: Config, found: Mapping[str, list[Entry]], folder: Path
) -> Plan:
    count = 1 if settings["budget"]["brief"] else None
    jobs = {
        (label, method): _scoring(
            f"Scoring {method} on {label}", method, entries[:count], settings, folder
        )
        for label, entries in found.items()
        for method in (study.solvers if entries else [])
        if not open_method(method).is_truth
    }

    def report() -> Report:
        each: Rows = []
        summary: Rows = []
        gaps = [f"{label}: its files were not found." for label, x in found.items() if not x]
        for (label, method), work in jobs.items():
            about = {"recordings": label, "method": method}
            rows = [
                about | {key: math.nan if x is None else x for key, x in row.items()}
                for row in read_json(work.folder / "scores.json")
            ]
            scored = pd.DataFrame([row for row in rows if not row["refused"]], columns=MEANS)
            means = scored.mean().dropna().to_dict()
            summary.append(about | {"count": len(scored)} | dict.fromkeys(MEANS, "") | means)
            each += rows
            gaps += [f"{label}: {gap}" for gap in gaps_in(rows)]
        for gap in gaps:
            log.info(gap)
        section = Section("Real recordings", TEXT, points=gaps, rows=rounded(summary))
        return Report({"real": summary, "recordings": each}, [section], None, {"real": summary})

    return Plan([], list(jobs.values()), report)


def _scoring(label: str, method: str, entries: list[Entry], settings: Config, folder: Path) -> Work:
    job = {"method": method, "entries": describe([vars(entry) for entry in entries])}
    where, imports = folder / "analyses" / folder_name(job), {"imports": settings["imports"]}

    def files() -> list[Path]:
        found = objects.code_and_weights(imports, [method])
        for entry in entries:
            named = {key: str(x) for key, x in entry.options.items() if isinstance(x, Path)}
            found += option_files(named | {"recording": entry.recording})
        return found

    def score() -> None:
        inputs, opened = mark_inputs(files()), open_method(method)
        rows = [entry.labels | score_recording(opened, entry) for entry in entries]
        with replacing_result(where, "experiment", job, inputs) as new:
            write_text(new / "scores.json", pd.DataFrame(rows).to_json(orient="records"))

    size = f"{len(entries)} recording(s)"
    return unless_done(label, where, score, lambda: is_current(where, files()), size)
