"""The commands that take a name first, and start no Hydra job of their own."""

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from esi_jax.commands import config
from esi_jax.commands.arguments import quoted, reworded
from esi_jax.commands.process import set_up_process
from esi_jax.support.errors import require, require_choice
from esi_jax.support.presets import CONF, names, read

SUMMARIZE_HELP = """\
usage: esi-jax summarize DIR [metric=rmse]

Write sweep.csv, settings.csv, sweep.png and sweep.html into DIR, a folder of training runs.
"""
EXPERIMENT_HELP = """\
usage: esi-jax experiment NAME [budget=cpu|paper|smoke] [out=DIR] [key=value ...]

Train what a study needs, evaluate it, and write results.csv, figure.png and report.html.
The same command resumes.
"""
BENCHMARK_HELP = """\
usage: esi-jax benchmark [MODEL ... [key=value ...]]

Check this device's results against the CPU's, time both forms of each network, and print a table.
From then on, model.form=auto takes the quicker form on this kind of device.

With no model named it runs everything on small heads, in a few minutes. Named models take the
sizes and keys of `esi-jax train`, such as: esi-jax benchmark cednet head.n_sources=2048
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


def benchmark(arguments: list[str]) -> None:
    if arguments and _wants_help(arguments):
        print(BENCHMARK_HELP)
        return
    models = [argument for argument in arguments if "=" not in argument and argument[:1] != "~"]
    for model in models:
        require_choice("model", model, names("model"))
    overrides = quoted([argument for argument in arguments if argument not in models])
    set_up_process()
    from esi_jax.commands.benchmark.table import benchmark

    try:
        benchmark(models, overrides)
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, "train", [*(f"model={m}" for m in models[:1]), *overrides]) from None
