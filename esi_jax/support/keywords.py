"""Explicit keywords for public functions, with a helpful answer to a misspelt one."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar, cast

from esi_jax.support.errors import require, suggestion

P = ParamSpec("P")
T = TypeVar("T")


def require_known(names: Iterable[str], known: Sequence[str], owner: str) -> None:
    for name in names:
        hint = suggestion(name, known) or f"; it takes {', '.join(known) or 'none'}"
        require(name in known, f"{owner} has no option {name!r}{hint}")


def given(options: Mapping[str, Any], unset: Any = None) -> dict[str, Any]:
    """Those that the caller has set."""
    return {name: value for name, value in options.items() if value is not unset}


def checked_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Answer a misspelt keyword with an `InputError` that suggests the right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        require_known(keywords, known, function.__name__)
        return function(*arguments, **keywords)

    return checked


def same_arguments(source: Callable[P, Any]) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Give a function that passes everything on to `source` its signature and their description.

    Editors see the keywords through the types, and notebooks through `__signature__`.
    """

    def adopt(function: Any) -> Callable[P, T]:
        returned = inspect.signature(function).return_annotation
        function.__signature__ = inspect.signature(source).replace(return_annotation=returned)
        arguments = (inspect.getdoc(source) or "").partition("Args:")[2].partition("Returns:")[0]
        own = inspect.getdoc(function) or ""
        function.__doc__ = own.replace("Returns:", f"Args:{arguments}Returns:")
        return cast(Callable[P, T], checked_keywords(function))

    return adopt
