"""Run `esi-jax` in real child processes, which start from one that has done the imports."""

import multiprocessing
import os
import resource
import sys
import time

import jax

from esi_jax.commands.main import main
from esi_jax.training.tracking import Tracker

CONTEXT = multiprocessing.get_context("forkserver")  # the server itself never starts JAX
CONTEXT.set_forkserver_preload(["esi_jax.commands.train", "esi_jax.commands.launch", "wandb"])


def start(*arguments, devices=1, at_step=(None, None), errors=None, **environment):
    """`at_step=(step, action)` calls `action()` in the child as that step is logged."""
    arguments = ["esi-jax", *map(str, arguments)]
    child = CONTEXT.Process(target=_run, args=(arguments, devices, at_step, errors, environment))
    child.start()
    return child


def exit_code(child):
    child.join(300)
    child.kill()
    return child.exitcode


def wait_until(condition, child):
    deadline = time.monotonic() + 300
    while not condition():
        assert child.is_alive()
        assert time.monotonic() < deadline
        time.sleep(0.001)


def signal_self(number):
    os.kill(os.getpid(), number)


def fill_disk():
    """From now on, writes past a file's first kilobytes fail."""
    for stream in (1, 2):  # pytest captures these in files too, which may be longer already
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))


def _run(arguments, devices, at_step, errors, environment):
    os.environ.update(environment)
    jax.config.update("jax_num_cpu_devices", devices)
    log = Tracker.log

    def log_and_act(self, row):
        log(self, row)
        if row["step"] == at_step[0]:
            at_step[1]()

    Tracker.log, sys.argv = log_and_act, arguments
    try:
        main()
    except SystemExit as stop:
        if errors:
            errors.write_text(str(stop.code))
        raise
    finally:
        jax.distributed.shutdown()  # a forked child skips the exit hook that does this
