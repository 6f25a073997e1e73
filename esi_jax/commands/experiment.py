"""Run a study into its folder. Finished runs and evaluations are not repeated."""

import logging
from pathlib import Path

import jax

from esi_jax.commands import objects
from esi_jax.commands.studies.boards import board_plan
from esi_jax.commands.studies.dry_run import list_jobs
from esi_jax.commands.studies.plan import read_study, train_stacked
from esi_jax.commands.studies.real_checks import checks_plan
from esi_jax.commands.studies.real_data import find_recordings, real_data_plan
from esi_jax.commands.studies.recordings import recordings_plan
from esi_jax.commands.studies.simulations import simulation_plan
from esi_jax.commands.studies.work import run_all
from esi_jax.methods import open_method
from esi_jax.report.html import Section, write_page
from esi_jax.report.tables import save_figure
from esi_jax.runs.results import claim_output, replacing_result, require_output_free
from esi_jax.support.accelerator import require_device
from esi_jax.support.errors import require
from esi_jax.support.latex import write_latex
from esi_jax.support.outputs import write_csv
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
HOME = Path("outputs", "experiments")
CAVEATS = {
    "cpu": "The networks are smaller than the paper's, and saw far fewer samples.",
    "smoke": "The networks took a few steps, so their scores mean nothing.",
}


def run_study(name: str, settings: Config, launcher: list[str], is_own: bool, stacks: bool) -> None:
    """Run it here, where it may stack its trainings, or on the launcher of these arguments."""
    dry_run = settings["dry_run"]
    require(isinstance(dry_run, bool), f"dry_run is true or false, got {dry_run!r}")
    if launcher and not dry_run:
        jax.config.update("jax_platforms", "cpu")  # the accelerators are for the jobs
    require_device()
    objects.import_parts(settings)
    study, budget = read_study(settings), settings["budget"]["name"]
    folder = Path(settings["out"] or HOME / budget / name).absolute()
    runs = Path(settings["runs"] or (folder if settings["out"] else HOME) / "runs").absolute()
    # Runs and evaluations are named by their own settings, so any others may change.
    identity = {"experiment": name, "budget": budget}
    require_output_free(folder, "experiment", identity)
    for method in study.solvers:  # so that a mistake shows before anything is trained
        open_method(method)
    found = find_recordings(study, settings)
    kinds = {"analyses": recordings_plan, "checks": checks_plan, "tasks": board_plan}
    make_plan = next((x for key, x in kinds.items() if getattr(study, key)), simulation_plan)
    plans = [make_plan(study, settings, folder, runs)]
    plans += [real_data_plan(study, settings, found, folder)] if found else []
    trainings, evaluations = plans[0].trainings, [x for plan in plans for x in plan.evaluations]
    if dry_run:
        return list_jobs(trainings, evaluations)
    claim_output(folder, "experiment", identity)
    if stacks:
        train_stacked(trainings)
    else:
        run_all([one.work for one in trainings], folder / "jobs" / "training", launcher)
    run_all(evaluations, folder / "jobs" / "evaluation", launcher)

    reports = [plan.report() for plan in plans]
    origin = f"After {study.source}" * bool(study.source) + f", with budget={budget}" * (not is_own)
    sections = [Section("Results", origin and f"{origin}.", figure=reports[0].figure)]
    sections += [section for report in reversed(reports) for section in report.sections]
    warnings = [CAVEATS[budget]] if budget in CAVEATS and study.networks and not is_own else []
    with replacing_result(folder, "experiment", identity) as new:
        for report in reports:
            for table, rows in report.tables.items():
                write_csv(new / f"{table}.csv", rows)
            for table, rows in report.for_latex.items():
                write_latex(new / f"{table}.tex", rows, report.notes.get(table, ""))
            if report.figure:
                save_figure(report.figure, new / "figure.png")
        write_page(new, study.title, sections, settings, warnings)
    log.info("See %s", folder / "report.html")
