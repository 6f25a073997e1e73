"""Between the shell and Hydra: quote file names, and reword Hydra's errors."""

import itertools
import os
import re
from collections.abc import Iterable
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from esi_jax.commands.config import load
from esi_jax.support.errors import InputError, suggestion
from esi_jax.support.presets import CONF, names
from esi_jax.support.specs import flatten

SWEEP_FLAGS = {"-m", "--multirun"}
_FLAGS_WITH_VALUES = {
    *("-cd", "--config-dir", "-cp", "--config-path", "-cn", "--config-name"),
    *("-c", "--cfg", "-p", "--package", "--experimental-rerun"),
}
_TEXT_KEYS = (
    "recording|forward|noise_cov|method|out|init_from|electrodes|channels|forward_channels|"
    "source_positions|regions|subject|trans|bem|condition|events|covariance|connectome|data|runs|"
    "atlas|subjects_dir|continue_from|test_set"
)
_TEXT_ARGUMENT = re.compile(rf"(?P<key>(?:[\w.]+\.)?(?:{_TEXT_KEYS}))=(?P<value>.+)", re.DOTALL)
_LIST_ARGUMENT = re.compile(
    r"(?P<key>methods|networks|only|recording|conditions|contrast|events|bads|channels|"
    r"forward_channels)=(?P<list>\[[^'\"]+\])"
)
_PAIRED_BRACKETS = re.compile(r"([^][]|\[[^][]*\])*")
_NUMBER = re.compile(r"\s*(0|[1-9]\d*)\s*")


def quoted(arguments: list[str]) -> list[str]:
    """Let names hold spaces, accents, commas and `=`, which Hydra's grammar would reject."""
    sweeping = bool(SWEEP_FLAGS & set(arguments))
    return [_quote_argument(argument, sweeping) for argument in arguments]


def _quote_argument(argument: str, sweeping: bool) -> str:
    if (match := _LIST_ARGUMENT.fullmatch(argument)) and not os.path.exists(match["list"]):  # noqa: PTH110
        items = match["list"][1:-1].split(",")
        if all(_PAIRED_BRACKETS.fullmatch(item) for item in items):  # else a sweep over lists
            are_numbers = match["key"] in ("conditions", "contrast", "events")
            texts = [x if are_numbers and _NUMBER.fullmatch(x) else _quote_each([x]) for x in items]
            return f"{match['key']}=[{','.join(texts)}]"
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


def overrides_of(arguments: list[str]) -> list[str]:
    return _apart(arguments)[0]


def flags_of(arguments: list[str]) -> list[str]:
    """Return the flags, each followed by its value."""
    return _apart(arguments)[1]


def flags_last(arguments: list[str]) -> list[str]:
    """Return them with the flags last, since Hydra allows none between its overrides."""
    return [*overrides_of(arguments), *flags_of(arguments)]


def _apart(arguments: list[str]) -> tuple[list[str], list[str]]:
    overrides: list[str] = []
    flags: list[str] = []
    for before, argument in itertools.pairwise(["", *arguments]):
        is_flag = argument.startswith("-") or before in _FLAGS_WITH_VALUES
        is_flag |= before in ("-i", "--info") and "=" not in argument
        (flags if is_flag else overrides).append(argument)
    return overrides, flags


def for_hydra(arguments: list[str]) -> list[str]:
    """Return the overrides of Hydra's own settings, such as its launcher."""
    return [x for x in overrides_of(arguments) if x.lstrip("+~").startswith("hydra")]


def own_folders(arguments: list[str]) -> list[Path]:
    flag = "--config-dir"
    given = [b for a, b in itertools.pairwise(arguments) if a in (flag, "-cd")]
    given += [a.removeprefix(f"{flag}=") for a in arguments if a.startswith(f"{flag}=")]
    return [Path(folder).absolute() for folder in given]


def with_absolute_config_path(arguments: list[str]) -> list[str]:
    """Return them with `--config-path` from the present folder, and not from this package's."""
    parts = [
        y for x in arguments for y in (x.split("=", 1) if x.startswith("--config-path=") else [x])
    ]
    return [
        str(Path(x).expanduser().absolute())
        if flag in ("--config-path", "-cp") and "://" not in x
        else x
        for flag, x in itertools.pairwise(["", *parts])
    ]


def search_path(arguments: list[str]) -> list[str]:
    """Return the override that stands for `--config-dir`, where Hydra's flags are not read."""
    folders = [f"file://{folder}" for folder in own_folders(arguments)]
    return [f"hydra.searchpath=[{_quote_each(folders)}]"] if folders else []


def reworded(error: Exception, command: str, arguments: list[str]) -> InputError:
    """Return one line for a config that Hydra could not compose."""
    message = str(error)
    if match := re.search(r"Could not override '([^']+)'", message):
        pairs = (argument.partition("=") for argument in arguments)
        groups = [f"{k}={x.split(',')[0]}" for k, _, x in pairs if x and (CONF / k).is_dir()]
        if match[1].startswith("hydra"):
            return InputError(f"unknown option {match[1]!r} for this launcher or sweeper")
        known = flatten(load(command, [*groups, *search_path(arguments)]))
        sections = [key.rpartition(".")[0] for key in known]
        hint = suggestion(match[1], [*known, *sections]) or f"; see `esi-jax {command} --help`"
        if match[1].startswith("options."):
            hint = f"; a method's options are added with a plus: +{match[1]}=..."
        return InputError(f"unknown option {match[1]!r}{hint}")
    if re.search(r"Could not (find|load) 'hydra/\w+/(submitit_\w+|joblib|optuna)'", message):
        return InputError("launchers and Optuna need an extra: pip install '.[cluster]' in a clone")
    if match := re.search(r"Could not find '([^']+)/([^'/]+)'", message):
        own = (
            path for folder in own_folders(arguments) for path in folder.glob(f"{match[1]}/*.yaml")
        )
        choices = sorted({*names(match[1]), *(path.stem for path in own)})
        hint = suggestion(match[2], choices) or f"; choose from {', '.join(choices)}"
        return InputError(f"unknown {match[1]} {match[2]!r}{hint}")
    if match := re.search(r"Ambiguous value for argument '(.+)'", message):
        return InputError(
            f"{match[1]} lists several values; add -m to sweep, or [brackets] for a list"
        )
    return InputError(f"cannot use these arguments: {message.strip().splitlines()[0]}")
