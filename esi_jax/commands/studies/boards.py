"""A leaderboard: every method on each of a study's `tasks`, under each of its `tests`' heads."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from esi_jax.api.simulators import as_simulator, prepared
from esi_jax.commands import evaluate
from esi_jax.commands.studies import checks, plan, simulations
from esi_jax.commands.studies.plan import Line, Plan, Report, Study, Training
from esi_jax.commands.studies.simulations import Evaluation
from esi_jax.commands.studies.work import Work, unless_done
from esi_jax.evaluation import statistics
from esi_jax.evaluation.contenders import Contender
from esi_jax.evaluation.scoring import score_methods
from esi_jax.evaluation.tuning import tuned_options
from esi_jax.methods import open_method, open_methods
from esi_jax.metrics.registry import listed_metrics
from esi_jax.report.boards import (
    CALIBRATION_TEXT,
    board_figure,
    calibration_figure,
    pooled_calibration,
    ranked_means,
)
from esi_jax.report.html import Section
from esi_jax.report.tables import heading
from esi_jax.runs.results import is_current, mark_inputs, replacing_result
from esi_jax.support.errors import require
from esi_jax.support.outputs import read_csv, write_csv
from esi_jax.support.specs import Config, instantiate

SHOWN = 2  # metrics, in the figure and the short table
VALIDATION_SHARE = 0.2  # of the test's samples, on which the solvers are tuned
OWN_HEAD = "the runs' own head"
NOTE = "Means over the samples and the heads. results.csv has each head's, with standard errors."
TUNED = "Chosen for each head on validation samples of all tasks."


def board_plan(study: Study, settings: Config, folder: Path, runs: Path) -> Plan:
    seeds = plan.training_seeds(study, settings) if study.networks else [settings["seed"]]
    count, heads = 1 if settings["budget"]["brief"] else None, dict(study.tests)
    if any(open_method(name).is_head_specific for name in study.solvers):
        require(not study.networks, "runs of one head cannot join the networks; add only=solvers")
        population = [x for x in plan.words(next(iter(heads.values()))) if _is_shared(x)]
        heads = {OWN_HEAD: population}
    trainings: list[Training] = []
    evaluations = []
    for (label, line), seed in itertools.product(list(heads.items())[:count], seeds):
        own = [x for x in plan.words(line) if x.startswith("head") and "head.true_" not in x]
        networks = {}
        for name in study.networks:
            with checks.naming(f"network {name!r}"):
                run = plan.network_config(
                    study, name, settings | {"train_with": [*own, *settings["train_with"]]}
                )
            trainings.append(plan.training(f"{name} for {label}", run, seed, runs))
            networks[name] = trainings[-1].work.folder
        tasks = {}
        for name, task in list(study.tasks.items())[:count]:
            with checks.naming(f"task {name!r}"):
                tasks[str(name)] = simulations.evaluation_config(
                    study, [*plan.words(line), *plan.words(task)], settings
                )
                checks.check_test(tasks[str(name)], study.solvers, {})
        solvers = study.solvers if seed == seeds[0] else []  # every seed meets the same samples
        title = f"Testing on {label}" + f", seed {seed}" * bool(networks)
        work = _evaluation(title, line, tasks, networks, solvers, study.tune, folder)
        evaluations.append(Evaluation(str(label), seed, networks, None, work))
    checks.check_trainings(trainings)
    return Plan(
        trainings,
        [x.work for x in evaluations],
        functools.partial(_report, study, evaluations, folder),
    )


def _is_shared(word: str) -> bool:
    """Whether an argument of a test also applies on a head that runs bring along."""
    return not word.startswith("head") or word.startswith(("head.true_heads", "head.true_seed"))


def _evaluation(
    title: str,
    line: Line,
    tasks: Mapping[str, Config],
    networks: Mapping[str, Path],
    solvers: Sequence[str],
    grids: Mapping[str, Any],
    folder: Path,
) -> Work:
    listed = {name: str(path) for name, path in networks.items()} | {x: x for x in solvers}
    first: Config = next(iter(tasks.values())) | {"methods": list(listed.values())}
    job: Config = {
        "tasks": dict(tasks),
        "methods": listed,
        "tune": {k: x for k, x in grids.items() if k in listed},
    }
    where = folder / "evaluations" / plan.folder_name(job)

    def score() -> None:
        inputs = mark_inputs(evaluate.input_files(first))
        options = {key: x for key, x in first["options"].items() if key in [*listed, "runs"]}
        methods = open_methods(listed, options)
        named = [x for x in plan.words(line) if not networks or _is_shared(x)]
        head = evaluate.head_for(first, methods, named)
        simulators = {
            k: prepared(as_simulator(instantiate(x["simulator"])), head) for k, x in tasks.items()
        }
        noise = getattr(next(iter(simulators.values())), "noise", None) if first["whiten"] else None

        def contender(method: Any) -> Contender:
            return Contender.of(
                method, head, noise, None, first["head_error"], first["orientation"]
            )

        count = max(round(VALIDATION_SHARE * first["samples"]), 2)
        chosen = tuned_options(
            job["tune"], options, contender, list(simulators.values()), head, first["seed"], count
        )
        contenders = {
            k: contender(open_method(k, chosen[k]) if k in chosen else x)
            for k, x in methods.items()
        }
        metrics = listed_metrics(first["metrics"])
        results = {
            name: score_methods(
                contenders, one, head, first["seed"], tasks[name]["samples"], metrics
            )
            for name, one in simulators.items()
        }
        with replacing_result(where, "experiment", job, inputs) as new:
            write_csv(new / "samples.csv", statistics.sample_rows(results))
            write_csv(new / "summary.csv", statistics.summary_rows(results))
            write_csv(new / "calibration.csv", statistics.calibration_table(results))
            write_csv(
                new / "tuned.csv", [{"method": k, "options": str(x)} for k, x in chosen.items()]
            )

    size = f"{len(listed)} method(s) on {sum(x['samples'] for x in tasks.values()):,} samples"
    return unless_done(
        title, where, score, lambda: is_current(where, evaluate.input_files(first)), size
    )


def _report(study: Study, evaluations: Sequence[Evaluation], folder: Path) -> Report:
    report = simulations.report_of(study, evaluations, [], folder, with_figure=False)
    rows, shown = report.tables["results"], study.columns[:SHOWN]
    means = ranked_means(rows, shown)
    board = [
        {"method": method}
        | {
            f"{heading(metric)}: {task}": x.loc[method, task]
            for metric, x in means.items()
            for task in x
        }
        for method in means[shown[0]].index
    ]
    tables = {
        name: [
            {"test": x.test} | row
            for x in evaluations
            for row in read_csv(x.work.folder / f"{name}.csv")
        ]
        for name in ("calibration", "tuned")
    }
    sections = [Section("Options of the solvers", TUNED, rows=tables["tuned"])] * bool(
        tables["tuned"]
    )
    if tables["calibration"]:
        numbers = dict.fromkeys(("bin", "stated", "observed", "size", "count"), float)
        stated = pd.DataFrame(tables["calibration"]).astype(numbers)
        tables["reliability"] = pooled_calibration(stated).to_dict("records")  # type: ignore[assignment]
        curves = calibration_figure(stated)
        sections.insert(0, Section("Calibration", CALIBRATION_TEXT, figure=curves))
    return Report(
        report.tables | tables | {"board": board},
        [*sections, *report.sections],
        board_figure(rows, shown),
        {**report.for_latex, "board": board},
        {**report.notes, "board": NOTE},
    )
