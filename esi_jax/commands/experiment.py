"""Run a study into its folder. Finished runs and evaluations are not repeated."""

import logging
from pathlib import Path

from esi_jax.commands import objects
from esi_jax.commands.studies.plan import read_study
from esi_jax.commands.studies.real_data import find_recordings, real_data_scores
from esi_jax.commands.studies.recordings import recordings_study
from esi_jax.commands.studies.simulations import simulation_study
from esi_jax.methods import open_method
from esi_jax.report.html import Section, write_page
from esi_jax.report.tables import save_figure
from esi_jax.runs.results import claim_output, replacing_result
from esi_jax.support.outputs import write_csv
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
HOME = Path("outputs", "experiments")
CAVEATS = {
    "cpu": "The networks are smaller than the paper's, and saw far fewer samples.",
    "smoke": "The networks took a few steps, so their scores mean nothing.",
}


def run_study(name: str, settings: Config) -> None:
    study, budget = read_study(settings), settings["budget"]["name"]
    folder = Path(settings["out"] or HOME / budget / name).absolute()
    runs = Path(settings["runs"] or (folder if settings["out"] else HOME) / "runs").absolute()
    # Runs and evaluations are named by their own settings, so any others may change.
    identity = {"experiment": name, "budget": budget}
    objects.import_parts(settings)
    for method in study.solvers:  # so that a mistake shows before anything is trained
        open_method(method)
    found = find_recordings(study, settings)
    claim_output(folder, "experiment", identity)
    run = recordings_study if study.analyses else simulation_study
    tables, figure, sections = run(study, settings, folder, runs)
    if found:
        real_tables, real_sections = real_data_scores(study, settings, found, folder)
        tables, sections = tables | real_tables, real_sections + sections
    overview = Section("Results", f"After {study.source}, with budget={budget}.", figure=figure)
    warnings = [CAVEATS[budget]] if budget in CAVEATS and study.networks else []
    with replacing_result(folder, "experiment", identity) as new:
        for table, rows in tables.items():
            write_csv(new / f"{table}.csv", rows)
        save_figure(figure, new / "figure.png")
        write_page(new, study.title, [overview, *sections], settings, warnings)
    log.info("See %s", folder / "report.html")
