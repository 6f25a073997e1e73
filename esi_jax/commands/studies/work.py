"""A study's jobs, and how they are run: here, or on one of Hydra's launchers."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from esi_jax.commands.launch import launch_each
from esi_jax.support.errors import EXPECTED, one_line

log = logging.getLogger(__name__)


class Work(NamedTuple):
    """One job. Its functions hold only plain values, so that another machine can run them.

    Attributes:
        run: Does whatever is left, which may be only to see that nothing is.
        size: What it takes, in words.
    """

    label: str
    folder: Path
    run: Callable[[], Any]
    is_done: Callable[[], bool]
    size: str = ""

    def carry_out(self) -> None:
        log.info("%s", self.label)
        try:
            self.run()
        except EXPECTED as error:
            raise type(error)(f"{self.label}: {one_line(error)}") from error


def distinct(jobs: Sequence[Work]) -> list[Work]:
    """Two variants may turn out to be one."""
    return list({job.folder: job for job in reversed(jobs)}.values())[::-1]


def run_all(jobs: Sequence[Work], logs: Path, arguments: list[str]) -> None:
    """A launcher gets only those that have work left."""
    jobs = distinct(jobs)
    launched = [job for job in jobs if arguments and not job.is_done()]
    for job in (job for job in jobs if job not in launched):
        job.carry_out()
    for number, job in enumerate(launched):
        log.info("Job %d: %s", number, job.label)
    if launched:
        launch_each([job.carry_out for job in launched], logs, arguments)


def unless_done(label: str, folder: Path, run: Any, is_done: Any, size: str = "") -> Work:
    """For work that would be repeated if it were run again."""
    return Work(label, folder, lambda: is_done() or run(), is_done, size)
