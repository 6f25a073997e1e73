"""The files of a user's own modules, with all of their own that those import."""

import ast
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from esi_jax.support.files import content_hash, fingerprint
from esi_jax.support.provenance import PACKAGE


def is_library(file: Path) -> bool:
    """Return whether a file belongs to Python, to esi-jax or to an installed package."""
    homes = (PACKAGE, Path(sysconfig.get_path("stdlib")))
    is_installed = {"site-packages", "dist-packages"} & set(file.parts)
    return bool(is_installed) or any(map(file.is_relative_to, homes))


def module_files(names: Iterable[str]) -> list[Path]:
    """Return the files of these modules, and of the user's own that they import in turn."""
    found = {name: file for name in names if (file := _file_of(name))}
    unread = [name for name, file in found.items() if not is_library(file)]
    while unread:
        for name in _imported(module := unread.pop(), found[module]):
            top = _file_of(name.partition(".")[0])  # asked first, since a parent gets imported
            if name not in found and not (top and is_library(top)) and (file := _file_of(name)):
                found[name] = file
                unread += [name] * (not is_library(file))
    return sorted(set(found.values()))


def code_hash(function: Any) -> str:
    """Return a hash of a function's text, the plain values that it holds, and its own modules.

    The rest of a running script is left out, since most edits there are about something else.
    """
    held = [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    function = getattr(function, "func", function)  # of a partial
    owner = getattr(function, "__self__", function)
    held += [
        *(getattr(function, "__defaults__", None) or ()),
        *getattr(owner, "__dict__", {}).values(),
    ]
    with suppress(TypeError, ValueError):
        held += inspect.getclosurevars(function).nonlocals.values()
    values = repr([x for x in held if isinstance(x, int | float | str)])
    named = function if hasattr(function, "__qualname__") else type(function)
    text, home = named.__qualname__, getattr(named, "__module__", None) or ""
    with suppress(OSError, TypeError):
        text = inspect.getsource(named)
    files = [x for x in module_files([home]) if home != "__main__" or x != _file_of(home)]
    return fingerprint(text, values, *map(content_hash, files))


def _file_of(name: str) -> Path | None:
    origin = getattr(sys.modules.get(name), "__file__", None)
    with suppress(ImportError, ValueError, AttributeError):
        origin = origin or getattr(find_spec(name), "origin", None)
    return Path(origin) if origin and Path(origin).is_file() else None


def _imported(module: str, file: Path) -> Iterator[str]:
    """Yield every name that an import in the file may stand for, with its parents."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    with suppress(SyntaxError, ValueError, ImportError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = "." * getattr(node, "level", 0) + (getattr(node, "module", None) or "")
                start = start and f"{resolve_name(start, package)}."
                for parts in ((start + alias.name).split(".") for alias in node.names):
                    yield from (".".join(parts[: n + 1]) for n in range(len(parts)))
