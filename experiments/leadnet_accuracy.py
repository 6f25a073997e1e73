"""LeadNet and the patch posterior against every classical solver, on a head they never saw.

    python experiments/leadnet_accuracy.py [--cases NAME ...] [--methods NAME ...]

Rows go to results/leadnet_accuracy.csv, replacing those of the same case and method, so that the
work can be split between processes.
"""

import argparse
import csv
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from filelock import FileLock
from jax.tree_util import Partial

from esi_jax.api.heads import head_of
from esi_jax.commands import config
from esi_jax.evaluation.contenders import Contender
from esi_jax.evaluation.scoring import score_methods
from esi_jax.evaluation.statistics import mean_and_sem
from esi_jax.head import Head
from esi_jax.methods import open_method
from esi_jax.simulate import Simulator
from esi_jax.simulate.patches import patch_profile
from esi_jax.solvers import SOLVERS
from esi_jax.support.outputs import write_csv
from esi_jax.support.specs import instantiate

TABLE = Path(__file__).parent / "results" / "leadnet_accuracy.csv"
HEAD = ["head.montage='GSN-HydroCel-64_1.0'", "head.mesh_seed=9000"]
METRICS = ("rmse", "dle", "sd")
SAMPLES = 200


def patches(areas: list[int], snr: int, *more: str) -> list[str]:
    space = [f"simulator.space.areas={areas}", f"simulator.space.count={len(areas)}"]
    return [*space, f"simulator.noise.snr_db={snr}", *more]


# Flat patches in white noise, run beside sLORETA and the limit.
IDEAL = {
    "5cm2_-5dB": patches([5], -5),
    "5cm2_10dB": patches([5], 10),
    "15cm2_-5dB": patches([15], -5),
    "7+7cm2_-5dB": patches([7, 7], -5),
    "4+10+7cm2_5dB": patches([4, 10, 7], 5),
}
# Run beside every solver.
CONTESTS = {
    "dipole": patches([0], 0),
    "one_patch": patches([10], 0),
    "background": patches([4, 10, 7], 5, "simulator.noise.background=0.8"),
    "wrong_skull": patches([10], 5, "head.true_skull_conductivity=0.012"),
    "neural_mass": ["simulator=neural_mass"],
}


def exact_posterior(head: Head, simulator: Simulator, area: float, snr_db: float) -> Partial:
    """Enumerate every patch of the known area, knowing the SNR and the waveforms' covariance."""
    members, count = head.nearest, head.n_sources
    profiles = patch_profile(head.areas[members], head.nearest_mm, jnp.float32(area), jnp.zeros(()))
    maps = jnp.zeros((count, count)).at[jnp.arange(count)[:, None], members].add(profiles)
    maps /= jnp.linalg.norm(maps, axis=1, keepdims=True)
    fields = maps @ head.lead_field.T
    fields /= jnp.linalg.norm(fields, axis=1, keepdims=True)
    courses = simulator.waveform(jax.random.key(0), 5000, simulator.times)
    _, strengths, basis = jnp.linalg.svd(courses, full_matrices=False)
    energy = 10 ** (snr_db / 10) * head.n_channels * simulator.n_times
    variances = energy * strengths**2 / (strengths**2).sum()

    def solve(sensors: jax.Array) -> jax.Array:
        matches = fields @ sensors @ basis.T
        means = matches * variances / (1 + variances)
        posterior = jax.nn.softmax((matches * means).sum(1) / 2)
        return (maps.T * posterior) @ means @ basis

    return Partial(solve)


def run_case(name: str, chosen: list[str] | None) -> list[dict]:
    settings = config.load("evaluate", HEAD + (IDEAL | CONTESTS)[name])
    head = head_of(settings, []).bare()
    simulator = instantiate(settings["simulator"]).prepare(head)
    names = ["leadnet", *(SOLVERS if name in CONTESTS else ["patch_posterior", "sloreta"])]
    solvers = {
        method: Contender.of(open_method(method), head, simulator.noise)
        for method in names
        if not chosen or method in chosen
    }
    if name in IDEAL and simulator.space.max_count == 1 and (not chosen or "exact" in chosen):
        area, snr_db = simulator.space.areas[0], simulator.noise.snr_db
        solvers["exact"] = Contender(exact_posterior(head, simulator, area, snr_db))
    scored = score_methods(solvers, simulator, head, 0, SAMPLES, METRICS)
    rows = []
    for method, scores in scored.scores.items():
        row = {"case": name, "method": method}
        for metric in METRICS:
            row[metric], row[f"{metric}_sem"] = np.round(mean_and_sem(scores[metric]), 3)
        coverage = scored.coverage(method)
        rows.append(row | {"coverage_90": "" if coverage is None else round(coverage, 3)})
    return rows


def record(rows: list[dict]) -> None:
    with FileLock(TABLE.with_suffix(".lock")):
        old = list(csv.DictReader(TABLE.read_text().splitlines())) if TABLE.exists() else []
        merged = {(row["case"], row["method"]): row for row in old + rows}
        order = list(IDEAL | CONTESTS)
        write_csv(
            TABLE,
            sorted(merged.values(), key=lambda row: (order.index(row["case"]), row["method"])),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=IDEAL | CONTESTS, default=IDEAL | CONTESTS)
    parser.add_argument("--methods", nargs="+", choices=["leadnet", "exact", *SOLVERS])
    arguments = parser.parse_args()
    for case in arguments.cases:
        new = run_case(case, arguments.methods)
        record(new)
        print(
            *(" ".join(f"{key}={value}" for key, value in row.items()) for row in new),
            sep="\n",
            flush=True,
        )
