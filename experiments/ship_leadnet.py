"""Make a LeadNet run's weights the package's own.

esi-jax train model=leadnet out=runs/leadnet
python experiments/ship_leadnet.py runs/leadnet
"""

import argparse
from pathlib import Path

from esi_jax import pretrained
from esi_jax.training.run_folder import CONFIG, open_run

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    folder = parser.parse_args().run
    pretrained.replace_with(open_run(folder), folder / CONFIG)
