"""Read the folder of a localised recording, in any released format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import sparse

from esi_jax.anatomy.brain import Brain, Shares
from esi_jax.anatomy.labels import name_at
from esi_jax.anatomy.subjects import TEMPLATE
from esi_jax.head.space import N_VERTICES, SourceSpace, cortex_parcels, point_cloud
from esi_jax.localization.export import ARRAYS, SENSORS, SOURCES
from esi_jax.localization.large_files import read_estimate_values
from esi_jax.localization.result import Findings, Provenance, Scalp, to_stc
from esi_jax.methods.opening import is_run, open_method
from esi_jax.recordings.formats.lead_fields import read_regions
from esi_jax.runs.results import MANIFEST, holds_result, read_manifest
from esi_jax.support.errors import InputError, require
from esi_jax.support.files import existing, read_arrays, read_json, reading
from esi_jax.support.outputs import read_csv


def read_findings(path: str | os.PathLike[str]) -> Findings:
    require(
        isinstance(path, str | os.PathLike),
        f"load_localization takes a folder, got {type(path).__name__}",
    )
    folder = existing(path, "the folder of results")
    require(holds_result(folder), f"{folder} holds no results: it has no {MANIFEST}")
    with reading(folder), mne.use_log_level("error"):
        manifest = read_manifest(folder)
        version, command = manifest["format_version"], manifest["command"]
        require(
            command == "localize",
            f"{folder} holds the results of `{command}`"
            + "; open the folder of one that its recordings.csv lists" * ("localize" in command),
        )
        stored = sorted([*folder.glob("estimate-*.stc"), *folder.glob("estimate-stc.h5")])
        require(stored, f"{folder} is unfinished: it has no estimate")
        summary, is_long = read_json(folder / "summary.json"), stored[0].suffix == ".h5"
        stc = None if is_long and version > 1 else mne.read_source_estimate(stored[0])
        facts = {name: summary[name] for name in ("unit", "explained", "notes", "warnings")}
        found = Findings(
            stc,
            peaks=read_json(folder / "peaks.json"),
            probability=None,
            spread=None,
            head_error=summary.get("head_error", "none"),
            **facts,
        )
        if version == 1:
            return _from_format_1(folder, found, manifest["config"])
        values = read_estimate_values(stored[0]) if stc is None else stc.data
        return _whole(folder, found, values, summary)


def _cited(about: Provenance) -> Provenance:
    """Before format 3, a result kept only its method's name."""
    if about.citation or is_run(about.method):
        return about
    return about._replace(citation=open_method(about.method).citation)


def _whole(folder: Path, found: Findings, values: np.ndarray, summary: dict[str, Any]) -> Findings:
    arrays = read_arrays(folder / ARRAYS)
    fields: dict[str, Any] = {
        k.removeprefix("space."): x for k, x in arrays.items() if k.startswith("space.")
    }
    space = SourceSpace(**{name: x if x.ndim else x.item() for name, x in fields.items()})
    src = mne.read_source_spaces(folder / SOURCES) if (folder / SOURCES).exists() else None
    subject = summary["subject_folder"] and Path(summary["subject_folder"])
    shares = scalp = None
    if "regions" in arrays:
        matrices = (sparse.csr_array(arrays[name], dtype=float) for name in ("shares", "at_source"))
        shares = Shares(summary["atlas"], arrays["regions"].tolist(), *matrices)
    if "sensor_positions" in arrays:
        sensors = [folder / SENSORS.format(name) for name in ("measured", "residual")]
        measured, residual = (
            mne.read_evokeds(file, 0, proj=False) if file.exists() else None for file in sensors
        )
        scalp = Scalp(measured, residual, arrays["sensor_positions"])
    return replace(
        found,
        stc=to_stc(values, space, summary["tmin"], summary["sfreq"]),
        probability=arrays.get("probability"),
        spread=arrays.get("spread"),
        courses=arrays.get("courses"),
        brain=Brain(space, src, subject if subject and subject.exists() else None, shares),
        scalp=scalp,
        provenance=summary["provenance"] and _cited(Provenance(**summary["provenance"])),
    )


def _from_format_1(folder: Path, found: Findings, config: dict[str, Any]) -> Findings:
    """It kept no sensors, and of the source space only the positions and the recipe."""
    table = read_csv(folder / "sources.csv")
    columns = {name: np.array([float(row[name]) for row in table]) for name in table[0]}
    positions = np.column_stack([columns[f"{axis}_mm"] for axis in "xyz"])
    stc, space = found.stc, _template_parcels(config, positions, found.stc)
    if space is None:
        kinds = {mne.SourceEstimate: "surface", mne.MixedSourceEstimate: "mixed"}
        is_template = not any(config.get(key) for key in ("forward", "subject"))
        is_template &= "spacing_mm" in config["head"] and type(stc) not in kinds
        space = replace(
            point_cloud(positions, TEMPLATE * is_template, kinds.get(type(stc), "volume")),
            vertices=np.concatenate(stc.vertices),
            part_sizes=np.array([len(part) for part in stc.vertices]),
        )
    brain = Brain(space)
    shares = brain.shares() if brain.on_sphere else None
    about = (config["options"], "", bool((stc.data < 0).any()), Path(config["recording"]).name)
    lost = "Read from format 1, which kept no sensor data"
    lost += ", and the spread at one instant alone, in sources.csv" * ("spread" in columns)
    return replace(
        found,
        stc=to_stc(stc.data, space, stc.tmin, stc.sfreq),
        peaks=[name_at(shares, peak["source"]) | peak for peak in found.peaks],
        probability=columns.get("probability"),
        notes=[*found.notes, f"{lost}."],
        brain=brain,
        provenance=_cited(Provenance(config["method"], *about)),
    )


def _template_parcels(
    config: dict[str, Any], positions: np.ndarray, stc: Any
) -> SourceSpace | None:
    """The recipe's parcels, if they have these centres."""
    if not isinstance(stc, mne.SourceEstimate) or len(positions) > N_VERTICES:
        return None
    try:
        if config.get("regions"):
            space = read_regions(config["regions"])[0]
        else:
            space = cortex_parcels(len(positions), config["head"].get("mesh_seed", 0))
    except InputError:
        return None
    same = space.positions.shape == positions.shape
    return space if same and np.allclose(space.positions, positions, atol=0.01) else None
