"""Settings for the whole process, which the library must not make for its host."""

import atexit
import ctypes
import functools
import gc
import glob
import logging
import os
import platform
import re
import sys
import warnings
from contextlib import suppress
from typing import Any

from esi_jax.support.cache import cache_folder
from esi_jax.support.errors import EsiWarning
from esi_jax.support.files import readable

_COMPILE_CACHE_FAILURE = re.compile(
    r"Error (?P<verb>reading|writing) persistent compilation cache entry for '(?P<program>[^']+)'"
)


@functools.cache
def set_up_logging() -> None:
    log = logging.getLogger("esi_jax")
    log.addHandler(handler := logging.StreamHandler(sys.stdout))
    handler.setFormatter(_ReadableNames())
    log.setLevel(logging.INFO)
    log.propagate = False
    _print_warnings_plainly(log)
    # Hydra sets the root logger to INFO. JAX's warnings include that of a GPU which it cannot use.
    for chatty in ("jax", "matplotlib", "fontTools"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    logging.getLogger("absl").setLevel(logging.ERROR)


@functools.cache
def set_up_process() -> None:
    spare_the_allocators()
    set_up_logging()

    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


class _ReadableNames(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return readable(super().format(record))


def _print_warnings_plainly(log: logging.Logger) -> None:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, EsiWarning):
            log.warning("Warning: %s", message)
        elif not (failure := _COMPILE_CACHE_FAILURE.match(str(message))):
            usual(message, category, *where, **more)
        elif failure["verb"] == "reading":
            _forget_compiled(failure["program"])

    warnings.showwarning = show
    # Or Python would show each only for the first recording that has it.
    warnings.filterwarnings("always", category=EsiWarning, append=True)
    warnings.filterwarnings("always", _COMPILE_CACHE_FAILURE.pattern)


def _forget_compiled(program: str) -> None:
    """JAX compiles again when an entry is damaged, but does not replace that entry."""
    for entry in (cache_folder() / "compiled").glob(f"{glob.escape(program)}-*"):
        with suppress(OSError):
            entry.unlink()


def spare_the_allocators() -> None:
    gc.set_threshold(50_000)  # importing and tracing make millions of objects, nearly all kept
    atexit.register(gc.freeze)  # nor need they be searched for garbage on the way out
    if platform.libc_ver()[0] == "glibc":
        # XLA frees its scratch memory after every step. Keeping it spares the page faults of
        # mapping it again: M_MMAP_MAX, M_TRIM_THRESHOLD and M_ARENA_MAX.
        for option, value in ((-4, 0), (-1, 2**30), (-8, 1)):
            ctypes.CDLL(None).mallopt(option, value)
