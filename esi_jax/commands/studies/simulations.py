"""A study on simulations: train its networks, then evaluate them beside its solvers."""

import itertools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from esi_jax.commands import config, evaluate
from esi_jax.commands.studies.plan import (
    OWN_HEAD,
    Study,
    folder_name,
    trained,
    training_config,
    training_seeds,
)
from esi_jax.evaluation.levels import AXES
from esi_jax.evaluation.statistics import Rows, over_seeds
from esi_jax.methods import open_method
from esi_jax.report.html import Section
from esi_jax.report.tables import error_of, heading, rounded, study_figure
from esi_jax.runs.folder import read_outcome
from esi_jax.runs.results import is_current
from esi_jax.support.keywords import given
from esi_jax.support.outputs import read_csv
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
HALVES = ["cortical", "deep"]
ONE_SEED = "Mean ± SEM over the samples, and in brackets the paper's."
SEEDS = (
    "Mean ± standard deviation over {} seeds, and in brackets the paper's. A star marks a network "
    "that differs from the first by more than their two deviations together. Solvers have no seed, "
    "and show the SEM over the samples."
)


def simulation_study(
    study: Study, settings: Config, folder: Path, runs: Path
) -> tuple[dict[str, Rows], Figure, list[Section]]:
    seeds = training_seeds(study, settings) if study.networks else [settings["seed"]]
    # Every config is read before the first network trains, so that a mistake shows at once.
    plans = {
        (label, seed): training_config(line, settings, seed)
        for label, line in study.networks.items()
        for seed in seeds
    }
    tests = {label: evaluation_config(study, line, settings) for label, line in study.tests.items()}
    for test in tests.values():
        test["head"] = _head_of_test(test["head"], settings, seeds[0])
    left_out = [label for label, test in tests.items() if _is_pointless(test, study)]
    by_seed: dict[int, dict[str, Path]] = {seed: {} for seed in seeds}
    for number, ((label, seed), plan) in enumerate(plans.items(), 1):
        log.info("Network %d of %d: %s, seed %d", number, len(plans), label, seed)
        by_seed[seed][label] = trained(plan, runs)
    each_seed: Rows = []
    significance: dict[str, Rows] = {"anova": [], "tukey": []}
    reports = []
    chosen = [(label, test) for label, test in tests.items() if label not in left_out]
    chosen = chosen[: 1 if settings["budget"]["brief"] else None]
    for (label, test), (seed, networks) in itertools.product(chosen, by_seed.items()):
        solvers = study.solvers if seed == seeds[0] else []  # every seed meets the same samples
        test = test | {"methods": [*map(str, networks.values()), *solvers]}
        where = folder / "evaluations" / folder_name(test)
        if not is_current(where, evaluate.input_files(test)):
            log.info("Test: %s", label)
            evaluate.run(test, where, labels=[*networks, *solvers])
        scored = _result_rows(study, label, read_csv(where / "summary.csv"), networks)
        each_seed += [row | {"seed": seed if row["method"] in networks else ""} for row in scored]
        if seed == seeds[0]:
            for name, table in significance.items():
                table += [{"test": label} | row for row in read_csv(where / f"{name}.csv")]
            reports.append(f"{label}: {where.relative_to(folder) / 'report.html'}")
    rows = over_seeds(each_seed, study.metrics)
    tables = {"results": rows, "seeds": each_seed} | significance
    sections = [
        Section(
            "Scores",
            ONE_SEED if len(seeds) == 1 else SEEDS.format(len(seeds)),
            rows=_scores(study, rows),
        ),
        Section("Cost", rows=_costs(rows)),
        Section(
            "Significance and maps",
            "anova.csv and tukey.csv compare the methods, at the first seed. Each test has a "
            "report with maps.",
            points=reports,
        ),
    ]
    if left_out:
        sections.append(Section("Left out", "The skull does not change MEG.", points=left_out))
    along = {label: AXES.get(test["vary"], "") for label, test in chosen}
    return tables, study_figure(rows, study.metrics, along), sections


def _head_of_test(own: Config, settings: Config, seed: int) -> Config:
    """That of the study's networks, with the true heads that the test asks for."""
    recipe = next(iter(settings["experiment"]["networks"].values()), None)
    if recipe is None:
        return own
    population = given({key: own.get(key) for key in ("true_heads", "true_seed")})
    return training_config(recipe, settings, seed)["head"] | population


def _is_pointless(test: Config, study: Study) -> bool:
    if test["vary"] != "skull":
        return False
    heads = (open_method(name).trained_head for name in study.solvers)
    return any(head and "eeg" not in head.model.channel_types for head in heads)


def evaluation_config(study: Study, line: str, settings: Config) -> Config:
    budget = settings["budget"]
    test = config.load("evaluate", [*line.split(), f"seed={settings['seed']}"])
    return (
        test
        | {key: settings[key] for key in OWN_HEAD}
        | {
            "metrics": list(study.metrics),
            "samples": min(filter(None, (budget["samples"], study.samples)), default=None),
            "levels": test["levels"][: 1 if budget["brief"] else None],
        }
    )


def _result_rows(study: Study, test: str, summary: Rows, networks: Mapping[str, Path]) -> Rows:
    """One for each level and method, with its cost and the paper's figures."""
    summary = [row for row in summary if (row["subset"] in HALVES) == study.halves]
    along = "subset" if study.halves else "level"
    levels, rows = list(dict.fromkeys(row[along] for row in summary)), []
    for scored in summary:
        method, level = scored["method"], scored[along]
        row: dict[str, Any] = {"test": test, "level": level, "method": method}
        row["samples"] = int(scored["samples"])
        for metric in study.metrics:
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
        paper = row.get(f"{metric}_paper", "")
        star = "*" * (row.get(f"{metric}_differs") is True)
        text = f"{row[metric]:.3g} ± {error_of(row, metric):.2g}{star}"
        return text + f" ({paper})" * (paper != "")

    keys = [key for key in ("test", "level", "method") if any(row[key] for row in rows)]
    return [
        {key: row[key] for key in keys} | {heading(m): cell(row, m) for m in study.metrics}
        for row in rows
    ]


def _costs(rows: Rows) -> Rows:
    keys = ("method", "ms_per_sample", "training_seconds", "samples_seen", "paper_samples_seen")
    last = {row["method"]: row for row in rows}.values()
    return rounded([{key.replace("_", " "): row[key] for key in keys} for row in last])
