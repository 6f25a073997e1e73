"""`esi-jax localize` on several recordings or conditions: a folder for each, and joint tables."""

import gc
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from esi_jax.commands import group
from esi_jax.commands.group import Row
from esi_jax.localization.result import Findings
from esi_jax.methods import head_error, open_method
from esi_jax.recordings import listing
from esi_jax.recordings.options import HeadOptions, ReadOptions
from esi_jax.recordings.readers import open_recording
from esi_jax.recordings.single_trials import is_continuous
from esi_jax.report import wording
from esi_jax.runs.results import (
    FORMAT_VERSION,
    MANIFEST,
    claim_output,
    replacing_result,
    require_output_free,
)
from esi_jax.support.errors import one_line, require
from esi_jax.support.files import fingerprint, write_json
from esi_jax.support.notes import Notes, announce
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
COMMAND = "localize, on several"
FORGET_EVERY = 20  # results, after which the programs compiled for their shapes are dropped
# The options that name a file, which may be another one for each recording.
FILES = (
    *("noise_cov", "forward", "source_positions", "forward_channels", "electrodes", "channels"),
    *("regions", "subject", "trans", "bem", "atlas", "subjects_dir"),
)


def run_batch(
    config: Config,
    folder: Path,
    localize: Callable[[Config, Path], Findings],
    is_done: Callable[[Config, Path], bool],
) -> None:
    """A file that fails is noted in `recordings.csv`, and fails the command only at its end."""
    _check(config)
    identity = config | {"recording": None, "conditions": None}
    require_output_free(folder, COMMAND, identity)
    files = listing.named_files(config["recording"], group.known_files(folder))
    claim_output(folder, COMMAND, identity)
    rows: list[Row] = []
    for name, file in files.items():
        blank, jobs = group.new_row(name, "", file), {}
        with _noting_failure(blank):
            jobs = _jobs(config | with_own_files(config, file), file)
        rows += [blank] * (not jobs)
        for condition, job in jobs.items():
            rows.append(row := group.new_row(name, condition, file))
            where = _folder_for(folder / name, condition, list(jobs))
            with _noting_failure(row):
                _require_free(where, job)
                is_new = not is_done(job, where)
                found = wording.in_brief(localize(job, where)) if is_new else "done before"
                log.info("%s: %s", _title(row), found)
                row |= group.described(folder, where)
            announce([row["warnings"]] * bool(row["warnings"]))
            gc.collect()  # figures hold cycles, and with them a result's arrays
            if len(rows) % FORGET_EVERY == 0:
                jax.clear_caches()
    with replacing_result(folder, COMMAND, identity) as new:
        group.write_tables(folder, rows, new)
    failed = sum(row["status"] == "failed" for row in rows)
    log.info("%d of %d done. See %s", len(rows) - failed, len(rows), folder / "peaks.csv")
    require(not failed, f"{failed} of {len(rows)} failed; see {folder / 'recordings.csv'}")


def _check(config: Config) -> None:
    """A mistake in the options would otherwise be blamed on every file."""
    conditions, as_events = config["conditions"], {}
    if conditions is not None:
        require(
            conditions == "all" or (isinstance(conditions, list) and conditions),
            f"conditions must be all, or a list such as [left,right]; got {conditions!r}",
        )
        require(
            config["condition"] is None and config["events"] is None,
            "conditions= takes the place of condition= and events=; give one of them",
        )
        as_events = {"events": "any"}
    ReadOptions.among(config | as_events)
    HeadOptions.among(config)
    head_error.named(config["head_error"], open_method(config["method"], config["options"]))


@contextmanager
def _noting_failure(row: Row) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever is wrong with one file, the others are still wanted
        row |= {"status": "failed", "error": one_line(error)}
        log.error("%s failed: %s", _title(row), row["error"])


def _title(row: Row) -> str:
    return ", ".join(filter(None, [row["recording"], row["condition"]]))


def with_own_files(config: Config, file: Path) -> Config:
    """Return the options that name a file, as they are for this recording."""
    parts = {"{name}": listing.stem(file.name), "{folder}": str(file.parent)}
    if subjects := re.findall(r"(?<![^\W_])sub-[^\W_]+", str(file)):
        parts["{sub}"] = subjects[-1]
    own = {key: config[key] for key in FILES if isinstance(config[key], str)}
    for key, text in own.items():
        require("{sub}" in parts or "{sub}" not in text, f"{key}= has {{sub}}, but {file} no sub-*")
        own[key] = re.sub(r"\{\w+\}", lambda found: parts.get(found[0], found[0]), text)
    return own | {"recording": str(file)}


def _jobs(config: Config, file: Path) -> dict[str, Config]:
    """Return, by condition, the config of the command that would localise it alone."""
    wanted, job = config["conditions"], config | {"conditions": None}
    if wanted is None:
        return {"": job}
    matrix = ReadOptions.among(config | {"epoch": None}).matrix
    opened = open_recording(file, matrix, config["max_gb"], Notes())
    key = "events" if is_continuous(opened) else "condition"
    names = listing.conditions_in(opened) if wanted == "all" else wanted
    return {str(name): job | {key: None if name == "" else name} for name in names}


def _folder_for(recording: Path, condition: str, others: list[str]) -> Path:
    """Conditions whose names differ only in what a folder's cannot hold each add a hash."""

    def safe(text: str) -> str:
        return re.sub(r"[^\w+-]+", "_", text)[:80]

    if not condition:
        return recording
    earlier = {group.condition_in(where): where for where in group.results_in(recording)}
    if condition in earlier:
        return earlier[condition]
    alike = sum(safe(x).casefold() == safe(condition).casefold() for x in {*others, *earlier})
    return recording / (safe(condition) + f"-{fingerprint(condition)[:6]}" * (alike > 1))


def _require_free(where: Path, job: Config) -> None:
    """A member whose manifest is lost or damaged is ours all the same, and is made again."""
    if not group.has_manifest(where) and (where / "summary.json").exists():
        manifest = {"format_version": FORMAT_VERSION, "command": "localize", "config": job}
        write_json(where / MANIFEST, manifest)
    require_output_free(where, "localize", job)
