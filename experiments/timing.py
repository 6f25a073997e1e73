"""Time functions against each other."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from statistics import median
from typing import Any, NamedTuple

Call = Callable[[], Any]  # returns once its work is done
Build = Callable[[], tuple[Call, float]]  # also returns the seconds that it spent compiling
_built: list[Call] = []


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_gb: float  # of the whole process


def seconds_of(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_seconds(timers: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """Timers take turns, so that a change in the machine's load falls on all of them alike."""
    turns = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    return {name: median(turn[name] for turn in turns) for name in timers}


def race(builds: Mapping[str, Build], rounds: int) -> dict[str, Timing]:
    """Each contender gets a process of its own, and so its own threads and peak memory."""
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = {name: stack.enter_context(ProcessPoolExecutor(1, spawn)) for name in builds}
        compiling = {name: pools[name].submit(_build, b).result() for name, b in builds.items()}
        timers = {name: lambda p=pool: p.submit(_turn).result() for name, pool in pools.items()}
        seconds = median_seconds(timers, rounds)
        return {
            name: Timing(seconds[name], compiling[name], pool.submit(_peak_gb).result())
            for name, pool in pools.items()
        }


def _build(build: Build) -> float:
    from esi_jax.commands.process import spare_the_allocators

    spare_the_allocators()  # as the commands do; the baselines gain from it too
    call, compile_seconds = build()
    _built.append(call)
    return compile_seconds


def _turn() -> float:
    time.sleep(0.2)  # until the last contender's threads have stopped spinning
    return seconds_of(_built[0])


def _peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
