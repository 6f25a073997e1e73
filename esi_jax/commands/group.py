"""The members of a folder of several recordings, and their joint tables."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from esi_jax.runs.results import against_inputs, damaged_files, read_manifest
from esi_jax.support.errors import InputError, some
from esi_jax.support.files import read_json
from esi_jax.support.notes import announce
from esi_jax.support.outputs import read_csv, write_csv

Row = dict[str, Any]


def new_row(name: str, condition: str, file: Path | str) -> Row:
    """Return a row of `recordings.csv`."""
    row = {"recording": name, "condition": condition, "status": "done", "warnings": "", "error": ""}
    return row | {"file": str(file), "folder": ""}


def described(folder: Path, where: Path) -> Row:
    warnings = " ".join(read_json(where / "summary.json")["warnings"])
    return {"warnings": warnings, "folder": where.relative_to(folder).as_posix()}


def has_manifest(where: Path) -> bool:
    with suppress(InputError):
        return "config" in read_manifest(where)
    return False


def results_in(folder: Path) -> list[Path]:
    return [where for where in sorted(folder.glob("[!.]*/")) if has_manifest(where)]


def condition_in(where: Path) -> str:
    config = read_manifest(where)["config"]
    return str(config.get("condition") if config.get("events") is None else config["events"])


def known_files(folder: Path) -> dict[str, Path]:
    """Return the folder's recordings, by the names that earlier commands gave them."""
    return {row["recording"]: Path(row["file"]) for row in [*_listed(folder), *_members(folder)]}


def _listed(folder: Path) -> list[Row]:
    with suppress(InputError):
        return read_csv(folder / "recordings.csv")
    return []


def _members(folder: Path) -> list[Row]:
    """Return a row for each result, since a command may have been killed before its tables."""
    rows = []
    for recording in sorted(folder.glob("[!.]*/")):
        for where in [recording] * has_manifest(recording) + results_in(recording):
            if file := read_manifest(where)["config"].get("recording"):
                row = new_row(
                    recording.name, "" if where is recording else condition_in(where), file
                )
                rows.append(row | {"folder": where.relative_to(folder).as_posix()})
    return rows


def write_tables(folder: Path, asked: list[Row], destination: Path) -> None:
    """Write the tables of all earlier members, followed by those that were `asked` for now."""
    rows = [*_others(folder, asked), *asked]
    peaks, labels = [], []
    for row in (row for row in rows if row["status"] == "done"):
        where = folder / row["folder"]
        key = {"recording": row["recording"], "condition": row["condition"]}
        unit = {"unit": read_json(where / "summary.json")["unit"]}
        for rank, peak in enumerate(read_json(where / "peaks.json"), 1):
            is_point = peak.get("kind") != "widespread"
            place = _axes("{}_mm", is_point and peak["position_mm"])
            size = {name: peak[name] for name in ("time_s", "amplitude")}
            trust = {name: peak.get(name) for name in ("probability", "region_90_radius_mm")}
            trust["label_probability"] = peak.get("label_probabilities", {}).get(peak["label"])
            trust |= {name: peak.get(name) for name in ("kind", "lobe", "onset_s")}
            trust["kind_probability"] = peak.get("kind_probabilities", {}).get(peak.get("kind"))
            trust |= _axes("orientation_{}", peak.get("orientation")) | {"frame": peak.get("frame")}
            trust |= _axes("mni_{}_mm", is_point and peak.get("position_mni_mm"))
            trust |= {} if is_point else {"region_90_radius_mm": None}
            peaks.append(key | {"peak": rank, "label": peak["label"]} | place | size | unit | trust)
        if (where / "labels.csv").exists():
            labels += [key | label | unit for label in read_csv(where / "labels.csv")]
    for name, table in {"peaks": peaks, "labels": labels, "recordings": rows}.items():
        write_csv(destination / f"{name}.csv", table)


def _axes(column: str, values: Any) -> Row:
    return {column.format(x): value for x, value in zip("xyz", values or [None] * 3, strict=True)}


def _others(folder: Path, asked: list[Row]) -> list[Row]:
    """Return earlier members and failures. One that no longer holds is listed as failed."""
    earlier = _listed(folder)
    rows = {_key(row): row | {"status": "failed", "folder": ""} for row in earlier if row["error"]}
    for row in earlier:
        if row["folder"] and (folder / row["folder"]).exists():
            rows[_key(row)] = row | {"status": "failed", "error": "its result.json is damaged"}
    rows |= {_key(row): row for row in _members(folder)}
    for key in map(_key, asked):
        rows.pop(key, None)
        if rows.get((key[0], ""), {}).get("error"):  # it failed as a whole, and now can be read
            del rows[key[0], ""]
    for row in rows.values():
        if row["status"] == "done" and (fault := _fault(folder / row["folder"])):
            row |= {"status": "failed", "error": f"{fault}; localise it again"}
            announce([f"{row['folder']} is left out of the tables: {row['error']}."])
        elif row["status"] == "done":
            row |= described(folder, folder / row["folder"])
    return list(rows.values())


def _key(row: Row) -> tuple[str, str]:
    return row["recording"], row["condition"]


def _fault(where: Path) -> str:
    manifest = read_manifest(where)
    if changed := against_inputs(manifest, map(Path, manifest.get("inputs", {}))).changes:
        return some(changed, 2)
    tables = {"summary.json", "peaks.json", "labels.csv"}
    damaged = [x for x in damaged_files(where, manifest) if x in tables or "files" not in manifest]
    return f"its {some(damaged)} is missing or damaged" if damaged else ""
