"""What each part of the default network gives, on the leaderboard's tasks under 32 electrodes.

    python experiments/leadnet_ablations.py

A part is cut out of the trained network by zeroing its weights, with no training afterwards. Rows
go to results/leadnet_ablations.csv.
"""

from dataclasses import replace
from pathlib import Path

import pandas as pd
from flax.traverse_util import flatten_dict, unflatten_dict

import esi_jax
from esi_jax.api.heads import head_of
from esi_jax.commands import config
from esi_jax.commands.process import set_up_process
from esi_jax.commands.studies import plan, simulations
from esi_jax.runs import shipped
from esi_jax.support.specs import instantiate

CUTS = {
    "the whole network": [],
    "no scan of mirrored pairs": ["Dense_3", "Dense_4"],
    "no messages between places": ["rounds/Dense_9"],
    "no time courses and no regime": ["rounds/course", "regime_0"],
    "fixed levels of the noise": ["rounds/Dense_0", "Dense_7"],
    "no learnt update": ["rounds/Dense_11", "Dense_5"],
}


def without(run: esi_jax.Run, layers: list[str]) -> esi_jax.Run:
    """Return the run with these layers' kernels at zero. Their biases stay."""
    weights = flatten_dict(run.variables, sep="/")
    zeros = {key: 0 * weights[key] for key in (f"params/{x}/kernel" for x in layers)}
    return replace(run, variables=unflatten_dict(weights | zeros, sep="/"))


if __name__ == "__main__":
    set_up_process()
    settings = config.load("experiment", ["experiment=leaderboard_realistic"])
    study, run = plan.read_study(settings), shipped.load("leadnet_v2")
    methods = {name: without(run, layers) for name, layers in CUTS.items()}
    tables = []
    for task, own in study.tasks.items():
        line = plan.words(f"{study.tests['32 electrodes']} {own}")
        test = simulations.evaluation_config(study, line, settings)
        parts = {"head": head_of(test, ()), "simulator": instantiate(test["simulator"])}
        scores = esi_jax.evaluate(methods, samples=test["samples"], metrics=["emd", "f1"], **parts)
        tables.append(scores.assign(task=task))
    means = pd.concat(tables).groupby(["method", "task"], sort=False)[["emd", "f1"]].mean()
    means.round(3).to_csv(Path(__file__).parent / "results/leadnet_ablations.csv")
    print(means.unstack().round(2).to_string())
