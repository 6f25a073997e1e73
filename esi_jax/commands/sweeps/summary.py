"""`esi-jax summarize`: a folder of runs as one table, and a plot over the swept values."""

import json
import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from esi_jax.api.stored import RUN_METRICS
from esi_jax.commands.sweeps.failures import read_failures
from esi_jax.metrics.registry import HIGHER_IS_BETTER
from esi_jax.report.html import Section, write_page
from esi_jax.report.tables import heading, rounded, save_figure, sweep_figure
from esi_jax.runs import folder as run_folder
from esi_jax.runs.record import INCIDENTAL
from esi_jax.support import outputs
from esi_jax.support.errors import require, require_choice
from esi_jax.support.files import existing, reading
from esi_jax.support.latex import write_latex

log = logging.getLogger(__name__)
Row = dict[str, Any]
VALIDATION = "validation_"
NOT_COMPARABLE = (
    "The jobs were scored on different heads or simulators, so none is named the best; compare "
    "them with `esi-jax evaluate`."
)


def summarize(sweep: str, metric: str = "rmse") -> None:
    """Write the tables, the figure and `sweep.html` into the folder `sweep`."""
    folder = existing(sweep, "sweep folder")
    jobs = _jobs(folder)
    require(jobs, f"{folder} holds no training runs; name the folder that `esi-jax train -m` made")
    settings = [job.pop("settings") for job in jobs]
    hashes = [(job.pop("test_set", None), job.pop("test_simulator", None)) for job in jobs]
    test_sets = {test_set for test_set, _ in hashes if test_set}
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
    text = f"{count} Scores are means on test samples, unless they are named for validation."
    sections = [Section("Jobs", text, rows=rounded(rows))]
    verdict = ""
    if finished:
        scores = [c for c in columns if c not in ("job", "status")]
        if metric == "rmse" and metric not in scores:  # the data have no known source
            metric = "validation_loss"
        require_choice("metric", metric, scores)
        axes = [key for key in swept if key != "seed"]
        means, criterion = _over_seeds(finished, axes, scores), _criterion(finished, metric)
        best = None
        if len(test_sets) <= 1 or len(means) == 1:
            is_rising = criterion.removeprefix(VALIDATION) in HIGHER_IS_BETTER
            best = (max if is_rising else min)(means, key=lambda row: row[criterion])
        verdict = _verdict(best, means, axes, metric, criterion) if best else NOT_COMPARABLE
        figure = sweep_figure(means if axes else finished, axes or swept or ["job"], metric)
        save_figure(figure, folder / "sweep.png")
        outputs.write_csv(folder / "settings.csv", [x | {"best": x is best} for x in means])
        shown = [
            {key: row[key] for key in [*axes, "seeds"]}
            | {heading(name): _mean_and_spread(row, name) for name in (criterion, metric)}
            for row in means
        ]
        write_latex(folder / "settings.tex", shown, "Mean ± standard deviation over seeds.")
        sections[:0] = [
            Section(f"{metric} over the swept values", figure=figure),
            Section("Settings", "Mean ± standard deviation over seeds.", rows=shown),
        ]
    outputs.write_csv(folder / "sweep.csv", rows)
    shared = {key: settings[0][key] for key in keys if key not in swept}
    write_page(folder, f"Sweep: {folder.name}", sections, shared, name="sweep.html", lead=verdict)
    for row in rounded(rows):
        result = f"{metric} {row[metric]}" if row["status"] == "finished" else row["status"]
        log.info("%s: %s", " ".join([row["job"], *(f"{k}={row[k]}" for k in swept)]), result)
    log.info("%s See %s", f"{count} {verdict}".strip(), folder / "sweep.html")


def _criterion(jobs: list[Row], metric: str) -> str:
    """Return the validation score that picks the best. Older runs have `rmse` alone."""
    if metric.removeprefix("sloreta_") not in RUN_METRICS:
        return metric
    own = VALIDATION + metric
    return own if all(job.get(own, "") != "" for job in jobs) else VALIDATION + "rmse"


def _mean_and_spread(row: Row, name: str) -> str:
    spread = row[f"{name}_spread"]
    return f"{row[name]:.3g}" + (f" ± {spread:.2g}" if spread != "" else "")


def _over_seeds(jobs: list[Row], axes: list[str], scores: list[str]) -> list[Row]:
    """Return a row for each setting. A spread needs two seeds."""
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


def _verdict(best: Row, means: list[Row], axes: list[str], metric: str, criterion: str) -> str:
    spread = best[f"{criterion}_spread"]
    score = f"{metric} {_mean_and_spread(best, metric)}"
    score += f" over {best['seeds']} seeds" * (spread != "")
    if len(means) == 1:
        return f"{score}."
    text = f"Best by {criterion}: {' '.join(f'{key}={best[key]}' for key in axes)}, with {score}."
    if spread == "":
        return f"{text} One seed cannot show that the difference is real."
    level = sum(
        abs(row[criterion] - best[criterion]) <= spread + (row[f"{criterion}_spread"] or 0)
        for row in means
        if row is not best
    )
    return text + f" Others within its spread: {level}." * bool(level)


def _jobs(sweep: Path) -> list[Row]:
    failures, jobs = read_failures(sweep), []
    for manifest in sweep.glob(f"*/**/{run_folder.MANIFEST}"):
        run, name = manifest.parent, manifest.parent.relative_to(sweep).as_posix()
        overrides, outcome = (
            run_folder.read_manifest(run)["overrides"],
            run_folder.read_outcome(run),
        )
        if not outcome and failures.get(name, {}).get("overrides") == overrides:
            continue
        job = {"job": name, "settings": _settings(overrides), "status": "unfinished"}
        job |= {"status": "finished"} | _scores(run) | outcome if outcome else {}
        jobs.append({name: value for name, value in job.items() if value is not None})
    jobs += [
        {"job": name, "settings": _settings(note["overrides"]), "status": "failed"}
        | {"error": note["error"]}
        for name, note in failures.items()
    ]
    return sorted(jobs, key=lambda job: (len(job["job"]), job["job"]))


def _settings(overrides: list[str]) -> dict[str, str]:
    parts = (override.lstrip("+").partition("=") for override in overrides)
    return {key: value for key, _, value in parts if not key.startswith(INCIDENTAL)}


def _scores(run: Path) -> Row:
    with reading(run / run_folder.SCORES):
        scores = json.loads((run / run_folder.SCORES).read_text())
        validated = {VALIDATION + name: x for name, x in scores.get("validation", {}).items()}
        return dict(scores["model"]) | {"sloreta_rmse": scores["sloreta"]["rmse"]} | validated
