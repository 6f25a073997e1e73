"""Between the shell and Hydra: quote file names, and reword Hydra's errors."""

import os
import re
from collections.abc import Iterable

from hydra.core.override_parser.types import Quote, QuotedString

from esi_jax.commands.config import load
from esi_jax.errors import InputError, suggestion
from esi_jax.presets import CONF, names
from esi_jax.specs import flatten

_TEXT_KEYS = (
    "recording|forward|noise_cov|method|out|init_from|electrodes|channels|forward_channels|"
    "source_positions|regions|subject|trans|bem|condition|events|covariance|connectome|data|runs|"
    "atlas|subjects_dir"
)
_TEXT_ARGUMENT = re.compile(rf"(?P<key>(?:[\w.]+\.)?(?:{_TEXT_KEYS}))=(?P<value>.+)", re.DOTALL)
_LIST_ARGUMENT = re.compile(
    r"(?P<key>methods|only|recording|conditions|bads|channels|forward_channels)=\[(?P<items>[^'\"]+)\]"
)


def quoted(arguments: list[str]) -> list[str]:
    """Let names hold spaces, accents, commas and `=`, which Hydra's grammar would reject."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    return [_quote_argument(argument, sweeping) for argument in arguments]


def _quote_argument(argument: str, sweeping: bool) -> str:
    if (match := _LIST_ARGUMENT.fullmatch(argument)) and "]" not in match["items"]:
        return f"{match['key']}=[{_quote_each(match['items'].split(','))}]"
    if not (match := _TEXT_ARGUMENT.fullmatch(argument)):
        return argument
    key, value = match["key"], match["value"]
    exists = os.path.exists(value)  # noqa: PTH110  # unlike Path's, it takes any text
    if not exists and (value == "null" or value[0] in "'\"[" or "${" in value):
        return argument
    if key in ("condition", "events") and value.isdigit():
        return argument
    # In a sweep a comma separates values, unless it is part of a real name.
    values = value.split(",") if sweeping and key != "out" and not exists else [value]
    return f"{key}={_quote_each(values)}"


def _quote_each(values: Iterable[str]) -> str:
    texts = (os.path.expanduser(value.strip()).replace("${", r"\${") for value in values)  # noqa: PTH111
    return ",".join(QuotedString(text, Quote.single).with_quotes() for text in texts)


def reworded(error: Exception, command: str, arguments: list[str]) -> InputError:
    """One line for a config that Hydra could not compose."""
    message = str(error)
    if match := re.search(r"Could not override '([^']+)'", message):
        groups = [a for a in arguments if (CONF / a.partition("=")[0]).is_dir() and "," not in a]
        known = flatten(load(command, [group for group in groups if "=" in group]))
        sections = [key.rpartition(".")[0] for key in known]
        hint = suggestion(match[1], [*known, *sections]) or f"; see `esi-jax {command} --help`"
        if match[1].startswith("options."):
            hint = f"; a method's options are added with a plus: +{match[1]}=..."
        return InputError(f"unknown option {match[1]!r}{hint}")
    if re.search(r"Could not (find|load) 'hydra/\w+/(submitit_\w+|joblib|optuna)'", message):
        return InputError("launchers and Optuna need an extra: pip install '.[cluster]' in a clone")
    if match := re.search(r"Could not find '([^']+)/([^'/]+)'", message):
        choices = names(match[1])
        hint = suggestion(match[2], choices) or f"; choose from {', '.join(choices)}"
        return InputError(f"unknown {match[1]} {match[2]!r}{hint}")
    if match := re.search(r"Ambiguous value for argument '(.+)'", message):
        return InputError(
            f"{match[1]} lists several values; add -m to sweep, or [brackets] for a list"
        )
    return InputError(f"cannot use these arguments: {message.strip().splitlines()[0]}")
