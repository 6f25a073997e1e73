"""`esi-jax summarize`: a folder of runs as one table, and a plot over the swept values."""

import json
import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from esi_jax.commands.sweeps.failures import read_failures
from esi_jax.report.html import Section, write_page
from esi_jax.report.tables import rounded, save_figure, sweep_figure
from esi_jax.runs import folder as run_folder
from esi_jax.support import outputs
from esi_jax.support.errors import require, require_choice
from esi_jax.support.files import existing, reading

log = logging.getLogger(__name__)
Row = dict[str, Any]
HIGHER_IS_BETTER = ("auc", "r2")


def summarize(sweep: str, metric: str = "rmse") -> None:
    """Write `sweep.csv`, `settings.csv`, `sweep.png` and `sweep.html` into the folder `sweep`."""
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
    verdict = ""
    if finished:
        scores = [c for c in columns if c not in ("job", "status")]
        require_choice("metric", metric, scores)
        axes = [key for key in swept if key != "seed"]
        means = _over_seeds(finished, axes, scores)
        best = (max if metric in HIGHER_IS_BETTER else min)(means, key=lambda row: row[metric])
        verdict = _verdict(best, means, axes, metric)
        figure = sweep_figure(means if axes else finished, axes or swept or ["job"], metric)
        save_figure(figure, folder / "sweep.png")
        outputs.write_csv(folder / "settings.csv", [x | {"best": x is best} for x in means])
        shown = [{k: row[k] for k in [*axes, "seeds", metric, f"{metric}_spread"]} for row in means]
        sections[:0] = [
            Section(f"{metric} over the swept values", figure=figure),
            Section("Settings", "Mean and standard deviation over seeds.", rows=rounded(shown)),
        ]
    outputs.write_csv(folder / "sweep.csv", rows)
    shared = {key: settings[0][key] for key in keys if key not in swept}
    write_page(folder, f"Sweep: {folder.name}", sections, shared, name="sweep.html", lead=verdict)
    for row in rounded(rows):
        result = f"{metric} {row[metric]}" if row["status"] == "finished" else row["status"]
        log.info("%s: %s", " ".join([row["job"], *(f"{k}={row[k]}" for k in swept)]), result)
    log.info("%s See %s", f"{count} {verdict}".strip(), folder / "sweep.html")


def _over_seeds(jobs: list[Row], axes: list[str], scores: list[str]) -> list[Row]:
    """A row for each setting. A spread needs two seeds."""
    groups = defaultdict(list)
    for job in jobs:
        groups[tuple(job[key] for key in axes)].append(job)
    rows = []
    for setting, group in groups.items():
        row: Row = dict(zip(axes, setting, strict=True)) | {"seeds": len(group)}
        for name in scores:
            values = [job[name] for job in group if job[name] != ""]
            row[name] = float(np.mean(values)) if values else ""
            row[f"{name}_spread"] = float(np.std(values, ddof=1)) if len(values) > 1 else ""
        rows.append(row)
    return rows


def _verdict(best: Row, means: list[Row], axes: list[str], metric: str) -> str:
    spread = best[f"{metric}_spread"]
    score = f"{metric} {best[metric]:.3g}"
    score += f" ± {spread:.2g} over {best['seeds']} seeds" if spread != "" else ""
    if len(means) == 1:
        return f"{score}."
    text = f"Best: {' '.join(f'{key}={best[key]}' for key in axes)}, with {score}."
    if spread == "":
        return f"{text} One seed cannot show that the difference is real."
    level = sum(
        abs(row[metric] - best[metric]) <= spread + (row[f"{metric}_spread"] or 0)
        for row in means
        if row is not best
    )
    return text + f" Others within its spread: {level}." * bool(level)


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
