"""A study of `checks`: each method by the default call, on the public data under `data=`."""

import functools
import logging
import warnings
from collections import defaultdict
from itertools import islice
from pathlib import Path

import mne
import numpy as np

from esi_jax.api.localizing import make_localizer
from esi_jax.checks import CHECKS
from esi_jax.checks.trial import Asker
from esi_jax.commands import objects
from esi_jax.commands.studies.plan import Plan, Report, Study, folder_name
from esi_jax.commands.studies.work import Work, unless_done
from esi_jax.evaluation.statistics import Rows, mean_and_sem
from esi_jax.methods import open_method
from esi_jax.report.html import Section
from esi_jax.runs.results import is_current, mark_inputs, replacing_result
from esi_jax.support.errors import EsiWarning, InputError, one_line, require, require_choice
from esi_jax.support.files import existing, read_json, write_json
from esi_jax.support.specs import Config, as_list

log = logging.getLogger(__name__)
NOTE = (
    "Mean ± standard error over the cases. A measure without a unit is a share of them, or a count."
)


def checks_plan(study: Study, settings: Config, folder: Path, runs: Path) -> Plan:
    require(settings["data"], "name the folder of the public recordings with data=DIR")
    require(not study.networks, "this study trains nothing; give trained runs with methods=[DIR]")
    data, names = existing(settings["data"], "data="), as_list(study.checks)
    for name in names:
        require_choice("check", name, CHECKS)
    found = [x for x in names if all(any(data.glob(pattern)) for pattern in CHECKS[x].files)]
    require(found, f"{data} holds none of the recordings that docs/results.md lists")
    gaps = [f"{name}: its files were not found." for name in names if name not in found]
    is_brief = settings["budget"]["brief"]
    jobs = {
        (name, method): _checking(name, method, data.absolute(), settings, folder)
        for name in found[: 1 if is_brief else None]
        for method in study.solvers
    }
    return Plan([], list(jobs.values()), functools.partial(_report, jobs, gaps))


def _checking(name: str, method: str, data: Path, settings: Config, folder: Path) -> Work:
    job = {"check": name, "method": method, "data": str(data), "brief": settings["budget"]["brief"]}
    where, check = folder / "analyses" / folder_name(job), CHECKS[name]

    def files() -> list[Path]:
        own = [file for pattern in check.files for file in sorted(data.glob(pattern))]
        return [*objects.code_and_weights({"imports": settings["imports"]}, [method]), *own]

    def score() -> None:
        inputs, opened = mark_inputs(files()), open_method(method)
        ask = Asker(None if opened.is_truth else functools.partial(make_localizer, method=opened))
        # The checks count the warnings that matter to them.
        with (
            mne.use_log_level("error"),
            warnings.catch_warnings(action="ignore", category=EsiWarning),
        ):
            try:
                facts = islice(check.run(ask, data), 2 if job["brief"] else None)
                scores = {"facts": [{k: float(x) for k, x in row.items()} for row in facts]}
            except InputError as error:  # such as a run that was trained on another cap
                scores = {"facts": [], "refused": one_line(error)}  # type: ignore[dict-item]
        with replacing_result(where, "experiment", job, inputs) as new:
            write_json(new / "scores.json", scores)

    return unless_done(
        f"Checking {method} on {name}", where, score, lambda: is_current(where, files())
    )


def _report(jobs: dict[tuple[str, str], Work], absent: list[str]) -> Report:
    rows: Rows = []
    each: Rows = []
    shown: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    gaps, methods = list(absent), list(dict.fromkeys(method for _, method in jobs))
    for (name, method), work in jobs.items():
        scores, about = read_json(work.folder / "scores.json"), {"check": name, "method": method}
        gaps += [f"{name}: {method} refused it: {x}." for x in [scores.get("refused")] if x]
        for measure in dict.fromkeys(key for row in scores["facts"] for key in row):
            values = np.array([row[measure] for row in scores["facts"] if measure in row])
            mean, error = mean_and_sem(values)
            rows.append(
                about | {"measure": measure, "mean": mean, "sem": error, "cases": len(values)}
            )
            each += [
                about | {"measure": measure, "case": n, "value": x} for n, x in enumerate(values)
            ]
            digits = 1 if "(mm)" in measure else 2
            shown[name, measure][method] = f"{mean:.{digits}f} ± {error:.{digits}f}"
    table = [
        {"check": name, "measure": x} | dict.fromkeys(methods, "") | cells
        for (name, x), cells in shown.items()
    ]
    for gap in gaps:
        log.info(gap)
    require(rows, f"no method could take any of the recordings. {' '.join(gaps[:1])}")
    section = Section("Scores", NOTE, points=gaps, rows=table)
    return Report(
        {"results": rows, "cases": each}, [section], None, {"results": table}, {"results": NOTE}
    )
