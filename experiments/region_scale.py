"""Set the shift that widens the regions on real heads, and score it with one patient left out.

    python experiments/region_scale.py DATA

DATA is the folder of public data that docs/results.md lists. Nothing else is set on these sites.
"""

import sys
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy import stats

import esi_jax
from esi_jax.methods.head_error import HEAD_ERRORS
from esi_jax.patches.posterior import TAIL_DEGREES

SHIFTS_MM = np.arange(0, 14, 0.5)
MASS = 0.9
RADIUS_A_SCALE = np.sqrt(3 * stats.f.ppf(MASS, 3, TAIL_DEGREES))


def scored(file: Path, truth: np.ndarray, head: str) -> list[dict[str, float]]:
    """The strongest peak's error and radius, at each shift."""
    evoked = mne.read_evokeds(file, 0).pick("eeg", exclude="bads")
    evoked = evoked.set_montage("GSN-HydroCel-256") if head == "names" else evoked
    peak = esi_jax.analyze(evoked).in_brain[0]
    error = np.linalg.norm(peak["position_head_mm"] - truth)
    # The radius is that of a Student's t, nearly, and its scale grows in quadrature.
    own = peak["region_90_radius_mm"] ** 2 - (RADIUS_A_SCALE * HEAD_ERRORS[head].shift_mm) ** 2
    radii = np.sqrt(max(own, 0) + (RADIUS_A_SCALE * SHIFTS_MM) ** 2)
    return [
        {"shift": shift, "error": error, "radius": radius, "held": error <= radius}
        for shift, radius in zip(SHIFTS_MM, radii, strict=True)
    ]


def least_shift(rows: pd.DataFrame) -> float:
    held = rows.groupby("shift")["held"].mean()
    return float(held.index[held >= min(MASS, held.max())][0])


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore", esi_jax.EsiWarning)
    folder = Path(sys.argv[1], "stimulation")
    sites = pd.read_csv(folder / "truth.tsv", sep="\t")
    places = sites[["head_x", "head_y", "head_z"]].to_numpy(float)
    for head in ("digitised", "names"):
        rows = pd.DataFrame(
            {"patient": file[:6]} | row
            for file, place in zip(sites["file"], places, strict=True)
            for row in scored(folder / file, place, head)
        )
        left_out = pd.concat(
            own[own["shift"] == least_shift(rows[rows["patient"] != patient])]
            for patient, own in rows.groupby("patient")
        )
        held, radius, error = left_out[["held", "radius", "error"]].mean()
        print(f"{head}: a shift of {least_shift(rows)} mm. With one patient left out, {held:.0%}")
        print(f"lie in regions of {radius:.1f} mm; the mean error is {error:.1f} mm.")
