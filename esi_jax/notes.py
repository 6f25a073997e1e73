"""What was done to a user's data, and what they must not miss."""

import inspect
import logging
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from esi_jax.errors import EsiWarning

Noted = TypeVar("Noted")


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


def emit(messages: Iterable[str]) -> None:
    """Issue each as an `EsiWarning` from the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parent):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, EsiWarning, stacklevel=level)


def announce(result: Noted) -> Noted:
    """Log a result's `notes`, issue its `warnings`, and return it."""
    for note in result.notes:  # type: ignore[attr-defined]
        # MNE's logger, so that they appear or not as the user has set for the rest of an analysis.
        logging.getLogger("mne").info(note)
    emit(result.warnings)  # type: ignore[attr-defined]
    return result
