"""Hydra's entry point, and the job that it runs once or for each point of a sweep."""

import ctypes
import functools
import logging
import os
import platform
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from esi_jax.cli.arguments import quoted, reworded
from esi_jax.config import CONF, plain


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
        hydra.main(str(CONF), command, version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise reworded(error, command, arguments) from None


def _job(command: str, config: DictConfig) -> float | None:
    _set_up_process()
    runtime = HydraConfig.get()
    folder, settings = Path(runtime.runtime.output_dir), plain(config)
    try:
        if command == "train":
            from esi_jax.training.workflow import train

            return train(settings, folder)
        if command == "evaluate":
            from esi_jax.evaluation.workflow import evaluate

            given = any(
                key.startswith(("head", "forward", "regions")) for key in runtime.overrides.task
            )
            evaluate(settings, folder, head_given=given)
        else:
            from esi_jax.localization.workflow import localize

            localize(settings, folder)
        return None
    finally:
        if not any(folder.iterdir()):
            folder.rmdir()  # Hydra made it before the job refused its input


@functools.cache
def _set_up_process() -> None:
    """Settings for the whole process, which the library must not make for its host."""
    if platform.libc_ver()[0] == "glibc":
        # XLA frees its scratch memory after every step. Keeping it spares the page faults of
        # mapping it again: M_MMAP_MAX, M_TRIM_THRESHOLD and M_ARENA_MAX.
        for option, value in ((-4, 0), (-1, 2**30), (-8, 1)):
            ctypes.CDLL(None).mallopt(option, value)
    handler = logging.StreamHandler(sys.stdout)
    log = logging.getLogger("esi_jax")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    for chatty in ("jax", "absl"):  # Hydra sets the root logger to INFO
        logging.getLogger(chatty).setLevel(logging.ERROR)

    import jax

    from esi_jax.files import cache_folder

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
