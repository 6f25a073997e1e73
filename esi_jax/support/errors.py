"""The errors a user can act on. The command line prints each as one line."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import cast


class InputError(ValueError):
    """An option, a file or a combination of them that cannot be used."""


class EsiWarning(UserWarning):
    """A reason to distrust a result that was computed all the same."""


class DivergenceError(RuntimeError):
    """Training stopped because the loss or the weights were no longer finite."""


EXPECTED = (InputError, DivergenceError, OSError)


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def require_count(name: str, value: object, minimum: int = 1, maximum: float = math.inf) -> None:
    """Refuse anything but a whole number from `minimum` to `maximum`."""
    is_count = (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and int(value) >= minimum
    )
    require(is_count, f"{name} must be a whole number of at least {minimum}, got {value!r}")
    require(
        cast(int, value) <= maximum, f"{name}={value} cannot fit or finish; the most is {maximum:,}"
    )


def require_counts(name: str, values: object) -> None:
    """Refuse anything but a non-empty list of positive whole numbers."""
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"{name} must be a list of whole numbers such as [8,16], got {values!r}")
    for value in values:
        require_count(f"each of {name}", value)


def require_number(name: str, value: object, low: float = 0.0, high: float = float("inf")) -> None:
    """Refuse anything but a number from `low` to `high`."""
    in_range = isinstance(value, numbers.Real) and low <= float(value) <= high
    require(in_range, f"{name} must be a number from {low:g} to {high:g}, got {value!r}")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among `choices`, suggesting the nearest."""
    choices = list(choices)
    hint = suggestion(str(value), choices) or f"; choose from {', '.join(choices)}"
    require(value in choices, f"unknown {name} {value!r}{hint}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A "did you mean" clause, or nothing when no choice is close."""
    close = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.75)
    return f"; did you mean {close[0]!r}?" if close else ""


def some(names: Sequence[str], shown: int = 6) -> str:
    """The first few of `names`, for a one-line message."""
    rest = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + rest
