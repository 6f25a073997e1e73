"""Copy the validations of a run of `model=cednet_paper` or `dae` into a CSV file.

python experiments/paper_curve.py RUN FILE
"""

import sys
from pathlib import Path

from esi_jax.runs.folder import read_history
from esi_jax.support.outputs import write_csv

COLUMNS = ("step", "loss", "validation_loss", "validation_rmse", "learning_rate")

if __name__ == "__main__":
    run, file = sys.argv[1:]
    rows = [row for row in read_history(Path(run)) if "validation_rmse" in row]
    table = [{column: row[column] for column in COLUMNS} for row in rows]
    write_csv(Path(file), table)
