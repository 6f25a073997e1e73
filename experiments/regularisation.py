"""How the solvers' own settings change their scores.

python experiments/regularisation.py

It shows what it takes for eLORETA to collapse as in Deep-MEG's Table 2, and which `alpha` suits
`mxne`, on samples of a seed that no table uses. Rows go to results/regularisation.csv.
"""

import functools
from pathlib import Path

import pandas as pd

import esi_jax
from esi_jax.commands import config
from esi_jax.solvers import SOLVERS
from esi_jax.support.specs import instantiate

SEED = 100
ONE_DIPOLE = [
    "simulator=deep_meg",
    "simulator.weights.extended=0",
    "simulator.parts.focal.space.count=1",
]


def means(name: str, option: str, values: list[float], metric: str, **test: object) -> pd.DataFrame:
    methods = {str(x): functools.partial(SOLVERS[name], **{option: x}) for x in values}
    scores = esi_jax.evaluate(methods, metrics=metric, vary="snr", seed=SEED, **test)
    table = scores.groupby(["method", "level"], sort=False)[metric].agg(["mean", "sem"])
    table = table.reset_index().rename(columns={"method": "value", "level": "snr_db"})
    return table.assign(solver=name, option=option, metric=metric)


if __name__ == "__main__":
    dipole = instantiate(config.load("evaluate", ONE_DIPOLE)["simulator"])
    meg = {"head": "deep_meg", "simulator": dipole, "levels": [10, 30], "samples": 100}
    patch = {"simulator": "erp", "levels": [-5, 5], "samples": 40}
    table = pd.concat(
        [
            means("eloreta", "snr", [3, 30, 300, 3000], "active_dle", **meg),
            means("mxne", "alpha", [10, 30, 50, 70], "rmse", **patch),
        ]
    )
    print(table.round(3).to_string(index=False))
    table.round(3).to_csv(Path(__file__).parent / "results" / "regularisation.csv", index=False)
