"""The commands that take a name first, and start no Hydra job of their own."""

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from esi_jax.commands import config
from esi_jax.commands.arguments import (
    SWEEP_FLAGS,
    flags_of,
    for_hydra,
    overrides_of,
    own_folders,
    quoted,
    reworded,
)
from esi_jax.commands.process import set_up_process
from esi_jax.commands.sweeps import stacked
from esi_jax.support.errors import require, require_choice, some
from esi_jax.support.files import existing
from esi_jax.support.presets import CONF, names, read
from esi_jax.support.specs import as_list

SUMMARIZE_HELP = """\
usage: esi-jax summarize DIR [metric=rmse]

Write tables, a figure and sweep.html into DIR, a folder of training runs. The best setting is the
one with the best validation score.
"""
EXPERIMENT_HELP = """\
usage: esi-jax experiment NAME|FILE.yaml [dry_run=true] [hydra/launcher=slurm] [key=value ...]

Train what a study needs, evaluate it, and write tables, a figure and report.html.
The same command resumes. docs/studies.md gives the keys of a file of your own.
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
    if _wants_help(arguments):
        studies = {name: read(CONF / "experiment" / f"{name}.yaml") for name in names("experiment")}
        titles = "".join(f"  {name:<20} {study['title']}\n" for name, study in studies.items())
        options = (CONF / "experiment.yaml").read_text(encoding="utf-8").partition("\n\n")[2]
        print(f"{EXPERIMENT_HELP}\n{titles}\n{options}")
        return
    name, *arguments = quoted(arguments)
    folders, flags = own_folders(arguments), flags_of(arguments)
    others = [
        x for x in flags if x[0] == "-" and not x.startswith(("--config-dir", "-cd", *SWEEP_FLAGS))
    ]
    require(not others, f"experiment takes no flag but --config-dir, got {some(others)}")
    launcher = for_hydra(arguments)
    require(
        all(x.lstrip("+").startswith(("hydra/launcher", "hydra.launcher")) for x in launcher),
        "of Hydra's own settings, experiment takes only hydra/launcher and hydra.launcher.*",
    )
    overrides = [x for x in overrides_of(arguments) if x not in launcher]
    set_up_process()
    from esi_jax.commands.experiment import run_study
    from esi_jax.commands.launch import launcher_settings
    from esi_jax.commands.studies import own_files

    files = {stem: path for x in folders for stem, path in own_files.add_folder(x).items()}
    is_file = name.lower().endswith((".yaml", ".yml"))
    if not is_file:
        require_choice("experiment", name, [*files, *names("experiment")])
    path = existing(name, "the study's file") if is_file else files.get(name)
    try:
        given = [x for x in overrides if x.lstrip("+").startswith("imports=")]
        imports = config.load("experiment", given)["imports"]
        imports = own_files.add_study(path, as_list(imports)) if path else imports
        # A budget is for the papers' studies, and cuts a user's only if they ask for one.
        whole = ["budget.samples=null"] * bool(
            path and not any(x.startswith("budget=") for x in overrides)
        )
        overrides = [f"experiment={own_files.OWN if path else name}", *whole, *overrides]
        settings = config.load("experiment", overrides) | {"imports": imports}
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, "experiment", overrides) from None
    stacks = False
    if launcher:
        hydra = launcher_settings(config.JOBS, launcher)
        chosen, stacks = hydra.launcher, stacked.is_chosen(hydra)
        if chosen._target_.endswith("BasicLauncher") or chosen.get("n_jobs") == 1:
            launcher = []  # these would run the jobs in this process too
    run_study(path.stem if path else name, settings, launcher, bool(path), stacks)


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
