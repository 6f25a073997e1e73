"""`evaluate_recordings`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from esi_jax.api.evaluating import Methods
from esi_jax.api.localizing import analyze_quietly
from esi_jax.methods import Method
from esi_jax.methods.opening import open_seeds
from esi_jax.recordings.truth import Entry, read_truth
from esi_jax.support.errors import InputError, one_line, require
from esi_jax.support.keywords import checked_keywords
from esi_jax.support.notes import announce

SCORES = (
    *("error_mm", "in_region_90", "in_box", "peak_x", "peak_y", "peak_z", "kind", "probability"),
    *("region_90_radius_mm", "explained", "warnings", "refused"),
)


@checked_keywords
def evaluate_recordings(
    methods: Methods,
    table: str | os.PathLike[str] | pd.DataFrame | Sequence[Mapping[str, Any]],
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
) -> pd.DataFrame:
    """Score methods on real recordings whose sources are known or expected.

    Args:
        methods: As for `evaluate`.
        table: A TSV or CSV file, a data frame or a list of dicts, with a row for each recording.
            `file` names it, from the table's own folder. Its source is given in mm, by the first
            there is of: `head_x`, `head_y` and `head_z` in the recording's head frame; `x`, `y`
            and `z` in the MRI's frame; and `mni`, such as `-50,-20,10; 50,-20,10`, where the
            nearest place counts. `x_min` to `z_max` bound a box in the MRI's frame. Columns such
            as `window`, `condition`, `bads` and `forward` go to `analyze`; any others are copied.
        options: Each method's own, by its label or name; under `runs`, those of every run.

    Returns:
        A row for each method and recording, on its strongest peak: `error_mm`, `in_region_90`,
        `in_box`, the peak's place and confidence, the share `explained`, and the `warnings`. A
        score that does not apply is NaN. `refused` says why a method could not take a recording.

    Raises:
        InputError: When the table cannot be read, or no method can take one of its recordings.

    Example:
        >>> table = [{"file": esi_jax.example_evoked(), "window": [0.08, 0.12], "x_max": 0}]
        >>> esi_jax.evaluate_recordings("dspm", table)["in_box"].tolist()
        [1.0]
    """
    (opened, columns), entries = open_seeds(methods, options), read_truth(table)
    taken = {"method", "seed", *SCORES} & {key for entry in entries for key in entry.labels}
    require(not taken, f"the table's column {min(taken, default='')!r} is one of the result's")
    rows = []
    for entry in tqdm(entries, unit="recording", delay=5, mininterval=1, leave=False):
        own = [columns[k] | entry.labels | score_recording(x, entry) for k, x in opened.items()]
        refusals = [row["refused"] for row in own]
        require(not all(refusals), f"{entry.labels['file']}: {refusals[0]}")
        rows += own
    announce(gaps_in(rows))
    return pd.DataFrame(rows)


def score_recording(method: Method, entry: Entry) -> dict[str, Any]:
    """A method that finds no source has no error, and is in no region or box."""
    row: dict[str, Any] = dict.fromkeys(SCORES, np.nan) | dict.fromkeys(
        ("kind", "warnings", "refused"), ""
    )
    try:
        result = analyze_quietly(entry.recording, method=method, **entry.options)
    except InputError as error:
        return row | {"refused": one_line(error)}
    row["warnings"] = " ".join(result.warnings)
    row["explained"] = np.nan if result.explained is None else result.explained
    peak = next(iter(result.in_brain), {})
    row["kind"] = peak.get("kind", "")
    place = np.array(peak.get("position_mm", [np.nan] * 3))
    row |= dict(zip(("peak_x", "peak_y", "peak_z"), place, strict=True))
    row |= {key: peak[key] for key in ("probability", "region_90_radius_mm") if key in peak}
    if entry.box is not None:
        row["in_box"] = float(((entry.box[0] < place) & (place < entry.box[1])).all())
    if len(entry.positions) and peak:
        if peak[entry.frame] is None:
            return row | {"refused": "its head has no head frame; give the position as x, y and z"}
        row["error_mm"] = np.linalg.norm(entry.positions - peak[entry.frame], axis=1).min()
    if len(entry.positions) and result.probability is not None:
        row["in_region_90"] = float(row["error_mm"] <= row["region_90_radius_mm"])
    return row


def gaps_in(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """What a mean over these rows would leave out in silence."""
    gaps = []
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        refused = [row["refused"] for row in own if row["refused"]]
        silent = sum(np.isnan(row["peak_x"]) for row in own if not row["refused"])
        if refused:
            gaps.append(f"{method} refused {len(refused)} of {len(own)} recordings: {refused[0]}.")
        if silent:
            gaps.append(f"{method} found no source in {silent} of {len(own)} recordings.")
    return gaps
