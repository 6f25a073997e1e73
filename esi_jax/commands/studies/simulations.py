"""A study on simulations: train its networks, then evaluate them beside its solvers."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from esi_jax.commands import evaluate
from esi_jax.commands.studies import checks, plan
from esi_jax.commands.studies.plan import Line, Plan, Report, Study, Training
from esi_jax.commands.studies.work import Work, unless_done
from esi_jax.evaluation.comparing import compare
from esi_jax.evaluation.levels import AXES
from esi_jax.evaluation.statistics import Rows, over_seeds
from esi_jax.methods import open_method
from esi_jax.report.boards import REFERENCES
from esi_jax.report.html import Section
from esi_jax.report.tables import error_of, heading, rounded, study_figure
from esi_jax.runs.folder import read_outcome
from esi_jax.runs.results import is_current
from esi_jax.support.errors import require, require_choice, some
from esi_jax.support.keywords import given
from esi_jax.support.outputs import read_csv
from esi_jax.support.specs import Config, as_list, flatten, keys_of

HALVES = ["cortical", "deep"]
ONE_SEED = "Mean ± SEM over the samples, and in brackets any paper's."
SEEDS = (
    "Mean ± standard deviation over {} seeds, and in brackets any paper's. Solvers have no seed, "
    "and show the SEM over the samples."
)
PAIRED = (
    "On the same samples. Intervals and p allow for the samples and the seeds, and are corrected "
    "by Bonferroni for all of the rows."
)


class Evaluation(NamedTuple):
    """One test of one seed's networks. The solvers join the first seed's."""

    test: str
    seed: int
    networks: Mapping[str, Path]
    vary: str | None
    work: Work


def simulation_plan(study: Study, settings: Config, folder: Path, runs: Path) -> Plan:
    seeds = plan.training_seeds(study, settings) if study.networks else [settings["seed"]]
    trainings: dict[tuple[str, int], Training] = {}
    for label in study.networks:
        with checks.naming(f"network {label!r}"):
            run = plan.network_config(study, label, settings)
        trainings |= {(label, seed): plan.training(label, run, seed, runs) for seed in seeds}
    heads, first = checks.check_trainings(list(trainings.values())), plan.first_recipe(settings)
    first = first or next((one.config for one in trainings.values()), None)
    tests, overrides = {}, {}
    for label, line in study.tests.items():
        with checks.naming(f"test {label!r}"):
            tests[str(label)] = test = evaluation_config(study, line, settings)
            test["head"] = _head_of_test(test["head"], line, first)
            # Without networks the line names the head, and any trained methods must fit that.
            overrides[str(label)] = [] if first else plan.words(line)
            checks.check_test(test, study.solvers, heads, overrides[str(label)])
    left_out = [label for label, test in tests.items() if _is_pointless(test, study)]
    chosen = [label for label in tests if label not in left_out]
    evaluations = []
    for label, seed in itertools.product(
        chosen[: 1 if settings["budget"]["brief"] else None], seeds
    ):
        networks = {name: trainings[name, seed].work.folder for name in study.networks}
        solvers = study.solvers if seed == seeds[0] else []  # every seed meets the same samples
        name = f"Testing on {label}" + f", seed {seed}" * bool(networks)
        work = _evaluation(name, tests[label], overrides[label], networks, solvers, folder)
        evaluations.append(Evaluation(label, seed, networks, tests[label]["vary"], work))
    report = functools.partial(report_of, study, evaluations, left_out, folder)
    return Plan(list(trainings.values()), [one.work for one in evaluations], report)


def _evaluation(
    name: str,
    test: Config,
    overrides: Sequence[str],
    networks: Mapping[str, Path],
    solvers: Sequence[str],
    folder: Path,
) -> Work:
    labels = [*networks, *solvers]
    test = test | {"methods": [*map(str, networks.values()), *solvers]}
    test["options"] = {key: x for key, x in test["options"].items() if key in [*labels, "runs"]}
    # The labels are in its tables, so they are part of its name.
    where = folder / "evaluations" / plan.folder_name(test | {"labels": labels})
    return unless_done(
        name,
        where,
        lambda: evaluate.run(test, where, overrides, labels),
        lambda: is_current(where, evaluate.input_files(test)),
        f"{len(labels)} method(s) on {test['samples'] * max(len(test['levels']), 1):,} samples",
    )


def report_of(
    study: Study,
    evaluations: Sequence[Evaluation],
    left_out: list[str],
    folder: Path,
    with_figure: bool = True,
) -> Report:
    """Return the study's tables. Only `with_figure` do its evaluations have reports and tests."""
    each_seed: Rows = []
    significance: dict[str, Rows] = {"anova": [], "tukey": []}
    reports, seeds = [], list(dict.fromkeys(one.seed for one in evaluations))
    for test, seed, networks, _, work in evaluations:
        scored = _result_rows(study, test, read_csv(work.folder / "summary.csv"), networks)
        each_seed += [row | {"seed": seed if row["method"] in networks else ""} for row in scored]
        if seed == seeds[0] and with_figure:
            for name, table in significance.items():
                table += [{"test": test} | row for row in read_csv(work.folder / f"{name}.csv")]
            reports.append(f"{test}: {work.folder.relative_to(folder) / 'report.html'}")
    rows, samples = over_seeds(each_seed, study.columns), _samples(study, evaluations)
    methods = list(dict.fromkeys(row["method"] for row in rows))
    against = str(
        study.against
        if study.against in methods
        else min(methods, key=lambda name: name in REFERENCES)
    )
    rivals = pd.DataFrame(
        [row for row in samples if row["method"] not in REFERENCES or row["method"] == against]
    )
    has_pairs = rivals["method"].nunique() > 1 and rivals[study.columns].notna().any(axis=None)
    paired: Any = (
        compare(rivals, against).dropna(subset="difference").to_dict("records") if has_pairs else []
    )
    scores, differences = _scores(study, rows), _differences(paired)
    meaning = ONE_SEED if len(seeds) == 1 else SEEDS.format(len(seeds))
    sections = [
        Section("Scores", meaning, rows=scores),
        *[Section(f"Differences from {against}", PAIRED, rows=differences)] * bool(paired),
        Section("Cost", rows=_costs(rows)),
        *[Section("Maps", "Each test has a report with maps, at the first seed.", points=reports)]
        * with_figure,
    ]
    if left_out:
        sections.append(Section("Left out", "The skull does not change MEG.", points=left_out))
    along = {one.test: AXES.get(one.vary or "", "") for one in evaluations}
    tables = {"results": rows, "seeds": each_seed, "samples": samples, "comparisons": paired}
    for_latex = {"results": scores} | ({"comparisons": differences} if paired else {})
    figure = study_figure(rows, study.columns, along) if with_figure else None
    tables |= significance if with_figure else {}
    return Report(tables, sections, figure, for_latex, {"results": meaning})


def _samples(study: Study, evaluations: Sequence[Evaluation]) -> Rows:
    return [
        {"test": test, **{key: row[key] for key in ("level", "method", "sample")}}
        | {"seed": seed if row["method"] in networks else ""}
        | {metric: float(row[metric]) for metric in study.columns}
        for test, seed, networks, _, work in evaluations
        for row in read_csv(work.folder / "samples.csv")
    ]


def _differences(paired: Rows) -> Rows:
    keys = _telling_keys(paired)
    return [
        {key: row[key] for key in keys}
        | {"metric": heading(row["metric"]), "difference": f"{row['difference']:.3g}"}
        | {"95% interval": f"{row['low']:.3g} to {row['high']:.3g}"}
        | {"p": f"{row['p']:.2g}" if row["p"] >= 0.001 else "< 0.001"}
        for row in paired
    ]


def _telling_keys(rows: Rows) -> list[str]:
    return [key for key in ("test", "level", "method") if any(row[key] for row in rows)]


def _head_of_test(own: Config, line: Line, first: Config | None) -> Config:
    """That of the study's networks, with the true heads that the test asks for."""
    if first is None:
        return own
    head = first["head"] | given({key: own.get(key) for key in ("true_heads", "true_seed")})
    asked, kept = (flatten({"head": one}) for one in (own, head))
    keys = [key for key in keys_of(plan.words(line)) if key.partition(".")[0] == "head"]
    others = [k for k in keys if (set(own) - set(head) if k == "head" else asked[k] != kept.get(k))]
    require(not others, f"a test takes its head from the networks, whose {some(others)} differs")
    return head


def _is_pointless(test: Config, study: Study) -> bool:
    if test["vary"] != "skull":
        return False
    heads = (open_method(name).trained_head for name in study.solvers)
    return any(head and "eeg" not in head.model.channel_types for head in heads)


def evaluation_config(study: Study, line: Line, settings: Config) -> Config:
    budget, arguments = settings["budget"], plan.words(line)
    plan.require_unset(arguments, ["seed", "out", "methods", "metrics", "test_set"])
    test = plan.composed("evaluate", [*arguments, f"seed={settings['seed']}"], settings)
    whole = plan.read_study(settings | {"only": None})
    for name in test["options"]:
        require_choice("method under options", name, [*whole.solvers, *whole.networks, "runs"])
    samples = test["samples"] if "samples" in keys_of(arguments) else study.samples
    levels = test["levels"] if isinstance(test["levels"], list) else [test["levels"]]
    return test | {
        "metrics": as_list(study.metrics),
        "samples": min(filter(None, (budget["samples"], samples)), default=test["samples"]),
        "levels": levels[: 1 if budget["brief"] else None],
    }


def _result_rows(study: Study, test: str, summary: Rows, networks: Mapping[str, Path]) -> Rows:
    """One for each level and method, with its cost and the paper's figures."""
    summary = [row for row in summary if (row["subset"] in HALVES) == study.halves]
    along = "subset" if study.halves else "level"
    levels, rows = list(dict.fromkeys(row[along] for row in summary)), []
    for scored in summary:
        method, level = scored["method"], scored[along]
        row: dict[str, Any] = {"test": test, "level": level, "method": method}
        row["samples"] = int(scored["samples"])
        for metric in study.columns:
            row |= {key: float(scored[key]) for key in (metric, f"{metric}_sem")}
            if any(metric in figures for figures in study.published.values()):
                paper = study.published.get(method, {}).get(metric, {}).get(test)
                paper = paper[levels.index(level)] if isinstance(paper, list) else paper
                row[f"{metric}_paper"] = "" if paper is None else paper
        outcome = (read_outcome(networks[method]) if method in networks else None) or {}
        row["ms_per_sample"] = float(scored["ms_per_sample"])
        row |= {key: outcome.get(key, "") for key in ("training_seconds", "samples_seen")}
        rows.append(row | {"paper_samples_seen": (outcome and study.paper_samples_seen) or ""})
    return rows


def _scores(study: Study, rows: Rows) -> Rows:
    def cell(row: Mapping[str, Any], metric: str) -> str:
        if math.isnan(row[metric]):
            return ""
        paper = row.get(f"{metric}_paper", "")
        text = f"{row[metric]:.3g} ± {error_of(row, metric):.2g}"
        return text + f" ({paper})" * (paper != "")

    keys = _telling_keys(rows)
    return [
        {key: row[key] for key in keys} | {heading(m): cell(row, m) for m in study.columns}
        for row in rows
    ]


def _costs(rows: Rows) -> Rows:
    keys = ("method", "ms_per_sample", "training_seconds", "samples_seen", "paper_samples_seen")
    last = {row["method"]: row for row in rows}.values()
    return rounded([{key.replace("_", " "): row[key] for key in keys} for row in last])
