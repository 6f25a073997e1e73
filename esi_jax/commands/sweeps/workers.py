"""The processes of a `parallel` sweep: each takes a share of the GPUs, and all stop together.

A worker holds a numbered lock for as long as it may have something to save. joblib kills every
worker once one of them ends, so none does: each gives up its lock, and waits for the launcher.
"""

import functools
import itertools
import math
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from esi_jax.commands.preemption import SIGNALS, handling

JAX_MEMORY_SHARE = 0.75  # of a GPU, which JAX claims as it starts
LONGEST_SAVE_S = 120
_OWN_CHOICES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")


class Launcher(NamedTuple):
    """Its process, and the folder of its workers' locks."""

    pid: int
    locks: Path


@contextmanager
def launching() -> Iterator[Launcher]:
    """A signal goes on to the workers, and ends this process once they have saved."""
    with tempfile.TemporaryDirectory(prefix="esi-jax-") as locks:
        received: list[int] = []

        def stop(number: int) -> None:
            received.append(number)
            if len(received) == 1:
                _stop_workers(Path(locks), number)
                raise SystemExit(128 + number)

        with handling(stop):
            yield Launcher(os.getpid(), Path(locks))


def _stop_workers(locks: Path, number: int) -> None:
    held = [lock for lock in locks.glob("*.lock") if lock.with_suffix(".pid").exists()]
    for lock in held:
        with suppress(ProcessLookupError, ValueError):
            os.kill(int(lock.with_suffix(".pid").read_text()), number)
    for lock in held:
        with suppress(Timeout), FileLock(lock, timeout=LONGEST_SAVE_S):
            pass


@functools.cache
def enlist(launcher: Launcher, n_workers: int) -> None:
    """Once in each worker, before JAX starts."""
    for slot in itertools.count():
        lock = FileLock(launcher.locks / f"{slot}.lock")
        with suppress(Timeout):
            lock.acquire(blocking=False)
            break
    os.environ.update(device_share(slot, n_workers, _gpus(), os.environ))

    def stand_down(number: int, _: object) -> None:
        for one in SIGNALS:
            signal.signal(one, signal.SIG_IGN)
        lock.release()
        if os.getppid() == launcher.pid:
            os.kill(launcher.pid, number)  # in case that the signal came to this worker alone
        _outlive(launcher)
        os._exit(128 + number)

    def follow_launcher() -> None:
        _outlive(launcher)
        os.kill(os.getpid(), signal.SIGTERM)

    for number in SIGNALS:
        signal.signal(number, stand_down)
    (launcher.locks / f"{slot}.pid").write_text(str(os.getpid()))
    threading.Thread(target=follow_launcher, daemon=True).start()


def is_worker(launcher: Launcher) -> bool:
    return os.getppid() == launcher.pid


def device_share(
    slot: int, n_workers: int, gpus: list[str], environment: Mapping[str, str]
) -> dict[str, str]:
    """The environment that gives a worker one GPU, and its part of that one's memory."""
    sharing = math.ceil(n_workers / max(len(gpus), 1))
    share = {"CUDA_VISIBLE_DEVICES": gpus[slot % len(gpus)]} if gpus else {}
    if sharing > 1 and not any(name in environment for name in _OWN_CHOICES):
        share[_OWN_CHOICES[0]] = f"{JAX_MEMORY_SHARE / sharing:.3f}"
    return share


def _gpus() -> list[str]:
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name.strip() for name in listed.split(",") if name.strip()]
    if not shutil.which("nvidia-smi"):
        return []
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True, check=False).stdout
    return [name for name in answer.split() if name.startswith("GPU-")]


def _outlive(launcher: Launcher) -> None:
    while os.getppid() == launcher.pid:
        time.sleep(0.5)
