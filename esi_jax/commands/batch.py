"""`esi-jax localize` on several recordings or conditions: a folder for each, and joint tables."""

import glob
import json
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from esi_jax.errors import one_line, require
from esi_jax.files import fingerprint, reading
from esi_jax.localization import head_error
from esi_jax.localization.result import Findings
from esi_jax.methods import open_method
from esi_jax.notes import Notes
from esi_jax.outputs import claim_output, is_current, read_csv, require_output_free, write_csv
from esi_jax.recordings import listing
from esi_jax.recordings.options import HeadOptions, ReadOptions
from esi_jax.recordings.readers import open_recording
from esi_jax.recordings.single_trials import is_continuous
from esi_jax.report import wording
from esi_jax.specs import Config

log = logging.getLogger(__name__)
Row = dict[str, Any]
Localize = Callable[[Config, Path], Findings]
COMMAND = "localize, on several"
# The options that name a file, which may be another one for each recording.
FILES = (
    *("noise_cov", "forward", "source_positions", "forward_channels", "electrodes", "channels"),
    *("regions", "subject", "trans", "bem", "atlas", "subjects_dir"),
)


def run_batch(config: Config, folder: Path, localize: Localize) -> None:
    """A file that fails is noted in `recordings.csv`, and fails the command only at its end."""
    _check(config)
    files = listing.named_files(config["recording"])
    claim_output(folder, COMMAND, config | {"recording": None, "conditions": None})
    rows: list[Row] = []
    for name, file in files.items():
        blank = {"recording": name, "condition": "", "status": "done", "warnings": "", "error": ""}
        blank |= {"file": str(file), "folder": ""}
        jobs = {}
        with _noting_failure(blank):
            jobs = _jobs(config | _own_files(config, file), file)
        rows += [blank] * (not jobs)
        for condition, job in jobs.items():
            where = folder / name / _folder_name(condition, list(jobs))
            rows.append(row := blank | {"condition": condition})
            with _noting_failure(row):
                if _is_done(job, where):
                    log.info("%s: done before", _title(row))
                else:
                    log.info("%s: %s", _title(row), wording.in_brief(localize(job, where)))
                row["warnings"] = " ".join(_json(where / "summary.json")["warnings"])
                row["folder"] = where.relative_to(folder).as_posix()
            if row["warnings"]:
                log.warning("Warning: %s", row["warnings"])
    _write_tables(folder, rows)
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
    head_error.checked(config["head_error"], open_method(config["method"], config["options"]))


@contextmanager
def _noting_failure(row: Row) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever is wrong with one file, the others are still wanted
        row |= {"status": "failed", "error": one_line(error)}
        log.error("%s failed: %s", _title(row), row["error"])


def _title(row: Row) -> str:
    return ", ".join(filter(None, [row["recording"], row["condition"]]))


def _own_files(config: Config, file: Path) -> Config:
    parts = {"{name}": listing.stem(file.name), "{folder}": str(file.parent)}
    if subjects := re.findall(r"(?<![^\W_])sub-[^\W_]+", str(file)):
        parts["{sub}"] = subjects[-1]
    own = {key: config[key] for key in FILES if isinstance(config[key], str)}
    for key, text in own.items():
        require("{sub}" in parts or "{sub}" not in text, f"{key}= has {{sub}}, but {file} no sub-*")
        own[key] = re.sub(r"\{\w+\}", lambda found: parts.get(found[0], found[0]), text)
    return own | {"recording": str(file)}


def _jobs(config: Config, file: Path) -> dict[str, Config]:
    """By condition, the config of the command that would localise it alone."""
    wanted, job = config["conditions"], config | {"conditions": None}
    if wanted is None:
        return {"": job}
    matrix = ReadOptions.among(config | {"epoch": None}).matrix
    opened = open_recording(file, matrix, config["max_gb"], Notes())
    key = "events" if is_continuous(opened) else "condition"
    names = listing.conditions_in(opened) if wanted == "all" else wanted
    return {str(name): job | {key: None if name == "" else name} for name in names}


def _folder_name(condition: str, others: list[str]) -> str:
    def safe(text: str) -> str:
        return re.sub(r"[^\w+-]+", "_", text)[:80]

    alike = sum(safe(other).casefold() == safe(condition).casefold() for other in others)
    return safe(condition) + f"-{fingerprint(condition)[:6]}" * (alike > 1)


def _is_done(job: Config, where: Path) -> bool:
    """And from inputs that have not changed since, such as a sidecar that marks bad channels."""
    require_output_free(where, "localize", job)
    if not is_current(where):
        return False
    file = Path(job["recording"])
    inputs = [file, *file.parent.glob(f"{glob.escape(listing.stem(file.name))}[._-]*")]
    inputs += [Path(job[key]).expanduser() for key in FILES if isinstance(job[key], str)]
    newest = max((path.stat().st_mtime_ns for path in inputs if path.is_file()), default=0)
    return file.exists() and newest <= (where / "report.html").stat().st_mtime_ns


def _json(path: Path) -> Any:
    with reading(path):
        return json.loads(path.read_text(encoding="utf-8"))


def _write_tables(folder: Path, rows: list[Row]) -> None:
    peaks, labels = [], []
    for row in (row for row in rows if row["status"] == "done"):
        where = folder / row["folder"]
        key = {"recording": row["recording"], "condition": row["condition"]}
        unit = {"unit": _json(where / "summary.json")["unit"]}
        for rank, peak in enumerate(_json(where / "peaks.json"), 1):
            place = dict(zip(("x_mm", "y_mm", "z_mm"), peak["position_mm"], strict=True))
            size = {name: peak[name] for name in ("time_s", "amplitude")}
            trust = {name: peak.get(name) for name in ("probability", "region_90_radius_mm")}
            trust["label_probability"] = peak.get("label_probabilities", {}).get(peak["label"])
            peaks.append(key | {"peak": rank, "label": peak["label"]} | place | size | unit | trust)
        if (where / "labels.csv").exists():
            labels += [key | label | unit for label in read_csv(where / "labels.csv")]
    for name, table in {"peaks": peaks, "labels": labels, "recordings": rows}.items():
        write_csv(folder / f"{name}.csv", table)
