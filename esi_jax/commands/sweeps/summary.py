"""`esi-jax summarize`: a folder of runs as one table, and a plot over the swept values."""

import json
import logging
from pathlib import Path
from typing import Any

from esi_jax import outputs
from esi_jax.commands.sweeps.failures import read_failures
from esi_jax.errors import require, require_choice
from esi_jax.files import existing, reading
from esi_jax.report.html import Section, write_page
from esi_jax.report.tables import rounded, save_figure, sweep_figure
from esi_jax.runs import folder as run_folder

log = logging.getLogger(__name__)
Row = dict[str, Any]


def summarize(sweep: str, metric: str = "rmse") -> None:
    """Write `sweep.csv`, `sweep.png` and `sweep.html` into the folder `sweep`."""
    folder = existing(sweep, "sweep folder")
    jobs = _jobs(folder)
    require(jobs, f"{folder} holds no training runs; name the folder that `esi-jax train -m` made")
    settings = [job.pop("settings") for job in jobs]
    keys = list(dict.fromkeys(key for one in settings for key in one))
    swept = [key for key in keys if len({one.get(key) for one in settings}) > 1]
    columns = list(dict.fromkeys(name for job in jobs for name in job if name != "error"))
    rows = [
        {"job": job["job"]}
        | {key: one.get(key, "default") for key in swept}
        | {name: job.get(name, "") for name in [*columns, "error"]}
        for job, one in zip(jobs, settings, strict=True)
    ]
    finished = [row for row in rows if row["status"] == "finished"]
    count = f"{len(finished)} of {len(rows)} jobs finished."
    sections = [Section("Jobs", f"{count} Scores are means on test samples.", rows=rounded(rows))]
    if finished:
        require_choice("metric", metric, [c for c in columns if c not in ("job", "status")])
        figure = sweep_figure(finished, swept or ["job"], metric)
        save_figure(figure, folder / "sweep.png")
        sections.insert(0, Section(f"{metric} over the swept values", figure=figure))
    outputs.write_csv(folder / "sweep.csv", rows)
    shared = {key: settings[0][key] for key in keys if key not in swept}
    write_page(folder, f"Sweep: {folder.name}", sections, shared, name="sweep.html")
    for row in rounded(rows):
        result = f"{metric} {row[metric]}" if row["status"] == "finished" else row["status"]
        log.info("%s: %s", " ".join([row["job"], *(f"{k}={row[k]}" for k in swept)]), result)
    log.info("%s See %s", count, folder / "sweep.html")


def _jobs(sweep: Path) -> list[Row]:
    failures, jobs = read_failures(sweep), []
    for manifest in sweep.glob(f"*/{run_folder.MANIFEST}"):
        run = manifest.parent
        overrides, outcome = (
            run_folder.read_manifest(run)["overrides"],
            run_folder.read_outcome(run),
        )
        if not outcome and failures.get(run.name, {}).get("overrides") == overrides:
            continue
        job = {"job": run.name, "settings": _settings(overrides), "status": "unfinished"}
        jobs.append(job | ({"status": "finished"} | _scores(run) | outcome if outcome else {}))
    jobs += [
        {"job": name, "settings": _settings(note["overrides"]), "status": "failed"}
        | {"error": note["error"]}
        for name, note in failures.items()
    ]
    return sorted(jobs, key=lambda job: (len(job["job"]), job["job"]))


def _settings(overrides: list[str]) -> dict[str, str]:
    parts = (override.lstrip("+").partition("=") for override in overrides)
    return {key: value for key, _, value in parts if not key.startswith(run_folder.INCIDENTAL)}


def _scores(run: Path) -> Row:
    with reading(run / run_folder.SCORES):
        scores = json.loads((run / run_folder.SCORES).read_text())
        return dict(scores["model"]) | {"sloreta_rmse": scores["sloreta"]["rmse"]}
