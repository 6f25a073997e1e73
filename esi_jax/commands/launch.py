"""Hydra's entry point, and the job that it runs once or for each point of a sweep."""

import logging
import os
import sys
import traceback
from contextlib import nullcontext, suppress
from importlib import import_module
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from esi_jax.commands.arguments import SWEEP_FLAGS, flags_last, quoted, reworded, search_path
from esi_jax.commands.config import help_text, hydra_settings, plain, register
from esi_jax.commands.process import set_up_process
from esi_jax.commands.sweeps import search, workers
from esi_jax.commands.sweeps.failures import noting_failure
from esi_jax.support.errors import EXPECTED, InputError, one_line
from esi_jax.support.files import fingerprint

log = logging.getLogger(__name__)


def launch(command: str, arguments: list[str]) -> None:
    arguments = flags_last(quoted(arguments))
    # Hydra's own folder follows `out=`, so that a sweep's jobs each get one inside it.
    out = [argument.removeprefix("out=") for argument in arguments if argument.startswith("out=")]
    folders = [
        f"hydra.{mode}.dir={value}" for value in out if value != "null" for mode in ("run", "sweep")
    ]
    position = next((i for i, argument in enumerate(arguments) if argument.startswith("out=")), 0)
    sys.argv = [f"esi-jax {command}", *arguments[:position], *folders, *arguments[position:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise here, rather than print a traceback there

    flags = {argument for argument in arguments if argument.startswith("-")}
    try:
        if flags and flags <= {"-h", "--help"}:
            print(help_text(command, [argument for argument in arguments if argument not in flags]))
            sys.exit(0)
        register()
        if any(argument.startswith("hydra/sweeper=") for argument in arguments):
            chosen = [
                argument for argument in arguments if argument.lstrip("+").startswith("hydra")
            ]
            sweeper = hydra_settings(command, [*chosen, *search_path(arguments)]).sweeper
            # Overrides must stand together, and the last of a key counts.
            last = max(
                n for n, argument in enumerate(sys.argv) if argument.lstrip("+").startswith("hydra")
            )
            sys.argv[last + 1 : last + 1] = search.continuation(sweeper)
        with workers.launching() if flags & SWEEP_FLAGS else nullcontext() as launcher:

            def job(config: DictConfig) -> float | None:
                return _job(command, config, launcher)

            hydra.main(None, command, version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, command, arguments) from None
    except ValueError as error:
        if not str(error).startswith(("No trials are completed", "Record does not exist")):
            raise
        raise InputError("every trial of the search failed; see the errors above") from None


def _job(command: str, config: DictConfig, launcher: workers.Launcher | None) -> float | None:
    runtime = HydraConfig.get()
    if launcher and "n_jobs" in runtime.launcher and workers.is_worker(launcher):
        from joblib import effective_n_jobs

        workers.enlist(launcher, effective_n_jobs(runtime.launcher.n_jobs))
    set_up_process()
    folder, sweeping = Path(runtime.runtime.output_dir), runtime.mode == RunMode.MULTIRUN
    overrides = list(runtime.overrides.task)
    if sweeping and "wandb" in config and config.wandb.group is None:
        # Not the folder's name, which could be a patient's.
        config.wandb.group = f"sweep-{fingerprint(str(folder.parent))[:8]}"
    try:
        with noting_failure(folder, overrides) if sweeping else nullcontext():
            run = import_module(f"esi_jax.commands.{command}").run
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
