"""Where methods peak on public recordings, on the template head and with default settings.

python experiments/real_recordings.py DATA_FOLDER [METHOD ...]

docs/results.md lists the files. The table goes to results/real_recordings.csv.
"""

import argparse
from pathlib import Path

import mne
import nibabel
import numpy as np
from pymatreader import read_mat

import esi_jax
from esi_jax.head.anatomy import cortex
from esi_jax.outputs import write_csv

TABLE = Path(__file__).parent / "results" / "real_recordings.csv"
HAND_AREA = np.array([[-40.0, -25, 52]])
TEMPORAL, OCCIPITAL = (20, 21, 22, 38, 41, 42), (17, 18, 19)


def brodmann(data: Path, side: str, areas: tuple[int, ...]) -> np.ndarray:
    """The template's vertices in these Brodmann areas of one hemisphere."""
    labels, _, names = nibabel.freesurfer.read_annot(
        data / f"regions-994/{side}.PALS_B12_Brodmann.annot"
    )
    wanted = [
        row for row, name in enumerate(names) if name.decode() in {f"Brodmann.{a}" for a in areas}
    ]
    return np.split(cortex().points, 2)[side == "rh"][np.isin(labels, wanted)]


def cases(data: Path) -> dict[str, tuple[dict, np.ndarray]]:
    """The arguments of each analysis, and the points where its source is expected."""
    audvis = {
        "inst": data / "audvis/audvis-ave.fif.gz",
        "noise_cov": data / "audvis/audvis-cov.fif.gz",
        "bads": ["MEG 2443", "EEG 053"],
    }
    visual = audvis | {"window": [0.075, 0.105]}
    regions = read_mat(data / "regions-994/fs_cortex_20k_region_mapping.mat")["rm"]
    resected = read_mat(data / "seizure/projected_resection_to_fs_cortex.mat")["resection_region"]
    seizure = {"channels": data / "regions-994/electrode_75.mat", "sfreq": 500}
    return {
        "median nerve": ({"inst": data / "sep/EEG_avg.mat", "window": [0.021, 0.029]}, HAND_AREA),
        "right auditory": (
            audvis | {"condition": "Right Auditory", "picks": "meg", "window": [0.08, 0.11]},
            brodmann(data, "lh", TEMPORAL),
        ),
        "right visual": (visual | {"condition": "Right visual"}, brodmann(data, "lh", OCCIPITAL)),
        "left visual": (visual | {"condition": "Left visual"}, brodmann(data, "rh", OCCIPITAL)),
    } | {
        f"seizure {n}": (
            seizure | {"inst": data / f"seizure/data{n}.mat"},
            cortex().points[np.isin(regions, resected)],
        )
        for n in (1, 2, 3)
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("methods", nargs="*", default=["leadnet", "patch_posterior", "sloreta"])
    arguments = parser.parse_args()
    mne.set_log_level("error")
    rows = []
    for case, (inputs, expected) in cases(arguments.data).items():
        for method in arguments.methods:
            result = esi_jax.analyze(method=method, **inputs)
            peak = np.array(result.peaks[0]["position_mm"] if result.peaks else [np.nan] * 3)
            gap = np.linalg.norm(expected - peak, axis=1).min()
            row = {"recording": case, "method": method} | dict(
                zip("xyz", peak.round(), strict=True)
            )
            rows.append(
                row
                | {
                    "mm_from_expected": gap.round(),
                    "peaks": len(result.peaks),
                    "warnings": len(result.warnings),
                }
            )
            print(*rows[-1].values(), flush=True)
    write_csv(TABLE, rows)
