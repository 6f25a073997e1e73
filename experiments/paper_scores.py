"""Score `cednet_paper_v1` on its paper's tests, as `cednet_paper` in results/studies.

python experiments/paper_scores.py
"""

from pathlib import Path

import yaml

import esi_jax
from esi_jax.runs import shipped
from esi_jax.support.outputs import read_csv, write_csv

STUDIES = Path(__file__).parent / "results" / "studies"
AXES = {"huang_snr": "snr", "huang_extent": "extent"}
METRICS = ["auc", "rmse", "sd", "dle", "otsu_dle", "r2"]
NAME, LABEL, SAMPLES = "cednet_paper_v1", "cednet_paper", 1000

if __name__ == "__main__":
    train = yaml.safe_load((shipped.FOLDER / f"{NAME}.yaml").read_text(encoding="utf-8"))["train"]
    for study, vary in AXES.items():
        rows = [row for row in read_csv(STUDIES / f"{study}.csv") if row["method"] != LABEL]
        for small in [row for row in rows if row["method"] == "cednet"]:
            test = {"vary": vary, "levels": [int(small["level"])], "samples": SAMPLES}
            scores = esi_jax.evaluate(NAME, simulator="erp", metrics=METRICS, **test)
            # The test, its level and the paper's figures are those of the small network's row.
            row = {key: x for key, x in small.items() if key in ("test", "level") or "paper" in key}
            row |= {"method": LABEL, "samples": SAMPLES, "seeds": 1}
            row |= {"samples_seen": train["steps"] * train["batch_size"]}
            row |= {name: scores[name].mean() for name in METRICS}
            rows.append(row | {f"{name}_sem": scores[name].sem() for name in METRICS})
        write_csv(STUDIES / f"{study}.csv", rows)
