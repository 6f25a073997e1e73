"""The commands that take a name first, and start no Hydra job of their own."""

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from esi_jax.commands import config
from esi_jax.commands.arguments import quoted, reworded
from esi_jax.commands.process import set_up_process
from esi_jax.errors import require, require_choice
from esi_jax.presets import CONF, names, read

SUMMARIZE_HELP = """\
usage: esi-jax summarize DIR [metric=rmse]

Write sweep.csv, settings.csv, sweep.png and sweep.html into DIR, a folder of training runs.
"""
EXPERIMENT_HELP = """\
usage: esi-jax experiment NAME [budget=cpu|paper|smoke] [out=DIR] [key=value ...]

Train what a study needs, evaluate it, and write results.csv, figure.png and report.html.
The same command resumes.
"""


def _wants_help(arguments: list[str]) -> bool:
    return not arguments or bool({"-h", "--help"} & set(arguments))


def summarize(arguments: list[str]) -> None:
    if _wants_help(arguments):
        print(SUMMARIZE_HELP)
        return
    folder, *options = arguments
    for option in options:
        require(
            option.startswith("metric="), f"summarize takes DIR and metric=NAME, got {option!r}"
        )
    set_up_process()
    from esi_jax.commands.sweeps.summary import summarize

    summarize(folder, *(option.removeprefix("metric=") for option in options[-1:]))


def experiment(arguments: list[str]) -> None:
    studies = {name: read(CONF / "experiment" / f"{name}.yaml") for name in names("experiment")}
    if _wants_help(arguments):
        titles = "".join(f"  {name:<20} {study['title']}\n" for name, study in studies.items())
        options = (CONF / "experiment.yaml").read_text(encoding="utf-8").partition("\n\n")[2]
        print(f"{EXPERIMENT_HELP}\n{titles}\n{options}")
        return
    name, *overrides = quoted(arguments)
    require_choice("experiment", name, studies)
    overrides = [f"experiment={name}", *overrides]
    try:
        settings = config.load("experiment", overrides)
        set_up_process()
        from esi_jax.commands.experiment import run_study

        run_study(name, settings)
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, "experiment", overrides) from None
