"""Why Deep-MEG's `active_dle` is large with three dipoles: how many it finds, by threshold.

python experiments/three_dipoles.py RUN

RUN is the network that `esi-jax experiment deep_meg_dipoles` trained.
"""

import sys
from pathlib import Path

import numpy as np

import esi_jax
from esi_jax.commands import config
from esi_jax.methods import apply, open_method
from esi_jax.support.outputs import write_csv
from esi_jax.support.specs import instantiate

SAMPLES, FOUND_WITHIN_MM = 100, 20
THREE = [
    "simulator=deep_meg",
    "simulator.weights.extended=0",
    "simulator.parts.focal.space.count=3",
    "simulator.parts.focal.noise.snr_db=10",
]


def shares(sources: np.ndarray) -> np.ndarray:
    energy = (np.asarray(sources, float) ** 2).sum(2)
    return energy / energy.max(1, keepdims=True)


if __name__ == "__main__":
    run, rows = esi_jax.load_run(sys.argv[1]), []
    simulator = instantiate(config.load("evaluate", THREE)["simulator"])
    sample = esi_jax.draw(simulator, run.head, SAMPLES, seed=1)
    sensors = sample.sensors / sample.noise_level[:, None, None]
    gaps = np.linalg.norm(sample.centres_mm[:, :, None] - run.head.positions, axis=-1)
    counted = sample.active & (np.take_along_axis(shares(sample.sources), sample.centres, 1) > 0.5)
    maps = {"truth": shares(sample.sources)}
    for name, method in {"deep_meg": run, "eloreta": "eloreta"}.items():
        maps[name] = shares(apply(open_method(method).build(run.head), sensors))
    for name, energy in maps.items():
        for cut in (0.5, 0.25, 0.1):
            errors = np.where(energy[:, None] > cut, gaps, np.inf).min(2)
            row = {"method": name, "cut": cut}
            row["active_dle"] = float(np.mean(errors, 1, where=counted).mean())
            row["found"] = float((errors < FOUND_WITHIN_MM)[counted].mean())
            row["dle_of_found"] = float(errors[counted & (errors < FOUND_WITHIN_MM)].mean())
            rows.append(row | {"active_sources": float((energy > cut).sum(1).mean())})
    print(*rows, sep="\n")
    write_csv(Path(__file__).parent / "results" / "three_dipoles.csv", rows)
