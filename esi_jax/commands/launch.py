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

from esi_jax.commands.arguments import quoted, reworded
from esi_jax.commands.config import help_text, plain, register
from esi_jax.commands.process import set_up_process
from esi_jax.commands.sweeps.failures import noting_failure
from esi_jax.errors import EXPECTED, one_line

log = logging.getLogger(__name__)


def launch(command: str, arguments: list[str]) -> None:
    arguments = quoted(arguments)
    # Hydra's own folder follows `out=`, so that a sweep's jobs each get one inside it.
    out = [argument.removeprefix("out=") for argument in arguments if argument.startswith("out=")]
    folders = [
        f"hydra.{mode}.dir={value}" for value in out if value != "null" for mode in ("run", "sweep")
    ]
    position = next((i for i, argument in enumerate(arguments) if argument.startswith("out=")), 0)
    sys.argv = [f"esi-jax {command}", *arguments[:position], *folders, *arguments[position:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise here, rather than print a traceback there

    def job(config: DictConfig) -> float | None:
        return _job(command, config)

    try:
        flags = {argument for argument in arguments if argument.startswith("-")}
        if flags and flags <= {"-h", "--help"}:
            print(help_text(command, [argument for argument in arguments if argument not in flags]))
            sys.exit(0)
        register()
        hydra.main(None, command, version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, command, arguments) from None


def _job(command: str, config: DictConfig) -> float | None:
    set_up_process()
    runtime = HydraConfig.get()
    folder, sweeping = Path(runtime.runtime.output_dir), runtime.mode == RunMode.MULTIRUN
    overrides = list(runtime.overrides.task)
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
