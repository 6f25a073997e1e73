"""What was done to a user's data, and the one way by which warnings reach the user."""

import inspect
import logging
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from esi_jax.support.errors import EsiWarning
from esi_jax.support.provenance import PACKAGE

# Python's warning filters and MNE's log level belong to the whole process, and libraries swap them
# as they work. Such work holds this lock, so that no other thread's warning is issued meanwhile.
warning_filters = threading.RLock()


@dataclass
class Notes:
    """`steps` records what was applied or dropped; `warnings` are reasons to distrust a result."""

    steps: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, step: str) -> None:
        self.steps.append(step)

    def warn(self, warning: str) -> None:
        self.warnings.append(warning)

    def __add__(self, other: "Notes") -> "Notes":
        steps, warned = self.steps + other.steps, self.warnings + other.warnings
        return Notes(list(dict.fromkeys(steps)), list(dict.fromkeys(warned)))


def announce(messages: Iterable[str], steps: Iterable[str] = ()) -> None:
    """Log the steps, and issue each message as an `EsiWarning` from the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(PACKAGE):
        frame, level = frame.f_back, level + 1
    with warning_filters:
        for step in steps:
            # MNE's logger, so that the level which the user has set for MNE applies.
            logging.getLogger("mne").info(step)
        for message in messages:
            warnings.warn(message, EsiWarning, stacklevel=level)


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Collect what libraries warn of in this thread. Other threads' warnings are shown as usual."""
    caught: list[str] = []
    here = threading.get_ident()
    with warning_filters, warnings.catch_warnings(action="always"):
        show = warnings.showwarning

        def collect(message: Any, *where: Any, **more: Any) -> None:
            if threading.get_ident() == here:
                caught.append(str(message))
            else:
                show(message, *where, **more)

        warnings.showwarning = collect
        yield caught
