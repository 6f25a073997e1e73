"""Make a LeadNet run's weights the package's own.

esi-jax train model=leadnet out=runs/leadnet
python experiments/ship_leadnet.py runs/leadnet
"""

import argparse
from pathlib import Path

from esi_jax.runs import shipped
from esi_jax.runs.folder import CONFIG, load_run

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    folder = parser.parse_args().run
    shipped.replace_with(load_run(folder), folder / CONFIG)
