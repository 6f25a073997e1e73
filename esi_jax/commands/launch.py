"""Hydra's entry point, and the job that it runs once or for each point of a sweep."""

import functools
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from esi_jax.commands.arguments import (
    SWEEP_FLAGS,
    flags_last,
    flags_of,
    for_hydra,
    overrides_of,
    quoted,
    reworded,
    search_path,
    with_absolute_config_path,
)
from esi_jax.commands.config import JOBS, help_text, hydra_settings, plain, register
from esi_jax.commands.process import set_up_logging, set_up_process
from esi_jax.commands.sweeps import search, slurm, stacked, swept, workers
from esi_jax.commands.sweeps.failures import noting_failure
from esi_jax.support.errors import EXPECTED, InputError, one_line, require
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
Run = Callable[[Config, Path, list[str]], float | None]
# A config such as a run's has no section for Hydra, which would put files of its own in the folder.
_FOR_OWN_CONFIG = ("hydra/job_logging=none", "hydra.output_subdir=null")


def launch(command: str, arguments: list[str]) -> None:
    arguments = flags_last(quoted(arguments))
    flags = {argument for argument in arguments if argument.startswith("-")}
    with _rewording(command, arguments):
        if flags and flags <= {"-h", "--help"}:
            print(help_text(command, [argument for argument in arguments if argument not in flags]))
            sys.exit(0)
        waiting: list[Any] = []
        _run_hydra(command, arguments, functools.partial(_run_command, command, waiting))
        stacked.run_jobs(waiting)


def launch_each(jobs: Sequence[Callable[[], Any]], folder: Path, arguments: list[str]) -> None:
    """Run them as one sweep, on the launcher that `arguments` choose. Its logs go into `folder`."""
    numbers = ",".join(map(str, range(len(jobs))))
    arguments = flags_last([*quoted([f"out={folder}"]), f"job={numbers}", *arguments, "-m"])
    with _rewording(JOBS, arguments):
        _run_hydra(JOBS, arguments, lambda config, *_: jobs[config["job"]]())


def launcher_settings(command: str, arguments: list[str]) -> DictConfig:
    """Return Hydra's own section of the config, checked before any job starts."""
    own = [x for x in for_hydra(arguments) if x not in _FOR_OWN_CONFIG]
    with _rewording(command, arguments):
        settings = hydra_settings(command, [*own, *search_path(arguments)])
    require(settings.launcher.get("n_jobs") != 0, "hydra.launcher.n_jobs must not be 0")
    return settings


def _run_command(command: str, waiting: list[Any], *arguments: Any) -> float | None:
    """Return the job's result. Under the stacked launcher, a training only joins `waiting`."""
    if command == "train" and stacked.is_chosen(HydraConfig.get()):
        waiting.append(arguments)
        return None
    return import_module(f"esi_jax.commands.{command}").run(*arguments)


def _run_hydra(name: str, arguments: list[str], run: Run) -> None:
    # Hydra's own folder follows `out=`, so that a sweep's jobs each get one inside it.
    out = [x.removeprefix("out=") for x in arguments if x.startswith("out=") and x != "out=null"]
    arguments = [*(f"hydra.{mode}.dir={x}" for x in out for mode in ("run", "sweep")), *arguments]
    if any(x.startswith(("--config-name", "-cn")) for x in arguments):
        arguments = [*_FOR_OWN_CONFIG, *arguments]
    is_sweep, is_slurm = bool(SWEEP_FLAGS & set(arguments)), False
    register()
    if any(x.startswith(("hydra/launcher", "hydra/sweeper")) for x in arguments):
        settings = launcher_settings(name, arguments)
        require(is_sweep, "a launcher or a sweeper needs -m, also for a single job")
        if is_slurm := settings.launcher._target_.endswith("SlurmLauncher"):
            set_up_logging()
            slurm.wait_for_jobs(Path(settings.sweep.dir))
        # The last of a key counts.
        more = search.continuation(settings.sweeper)
        arguments = [*overrides_of(arguments), *more, *flags_of(arguments)]
    sys.argv = [f"esi-jax {name}", *with_absolute_config_path(arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise here, rather than print a traceback there
    with workers.launching() if is_sweep else nullcontext() as launcher:

        def job(config: DictConfig) -> float | None:
            return _job(run, config, launcher, arguments if name == "train" else None)

        with slurm.holding_back_refusals() if is_slurm else nullcontext():
            hydra.main(None, name, version_base="1.3")(job)()


@contextmanager
def _rewording(command: str, arguments: list[str]) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, command, arguments) from None
    except ValueError as error:
        if not str(error).startswith(("No trials are completed", "Record does not exist")):
            raise
        raise InputError("every trial of the search failed; see the errors above") from None
    except RuntimeError as error:
        if plainer := slurm.reworded(error):
            raise plainer from None
        raise


def _job(
    run: Run, config: DictConfig, launcher: workers.Launcher | None, arguments: list[str] | None
) -> float | None:
    runtime = HydraConfig.get()
    if launcher and "n_jobs" in runtime.launcher and workers.is_worker(launcher):
        from joblib import effective_n_jobs

        workers.enlist(launcher, effective_n_jobs(runtime.launcher.n_jobs))
    set_up_process()
    folder, sweeping = Path(runtime.runtime.output_dir), runtime.mode == RunMode.MULTIRUN
    overrides = list(runtime.overrides.task)
    if sweeping and arguments is not None:
        swept.fill_in(config, runtime, arguments)
    try:
        with noting_failure(folder, overrides) if sweeping else nullcontext():
            return run(plain(config), folder, overrides)
    except Exception as error:
        if sweeping:
            log.error("Job %s failed: %s", folder.name, one_line(error))
        _leave_other_hosts(error)
        if isinstance(error, EXPECTED) and not sweeping:
            sys.exit(f"esi-jax: {one_line(error)}")  # before Hydra adds a line of its own
        raise
    finally:
        with suppress(OSError):
            folder.rmdir()  # if it is empty: Hydra made it before the job refused its input


def _leave_other_hosts(error: Exception) -> None:
    """An orderly exit would wait for hosts that are waiting for this one."""
    import jax

    if jax.distributed.is_initialized():
        if not isinstance(error, EXPECTED):
            traceback.print_exception(error)
        print(f"esi-jax: {one_line(error)}", file=sys.stderr, flush=True)
        os._exit(1)
