"""Follow `cednet_paper_v1` from its training samples to Table III's test, and tune it on others.

python experiments/paper_errors.py
"""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import esi_jax
from esi_jax.runs import shipped
from esi_jax.simulate import BasisMix, Simulator, Stream
from esi_jax.simulate.simulator import draw_from_set
from esi_jax.simulate.waveforms import Courses, Times
from esi_jax.support.outputs import write_csv

NAME, SAMPLES, SET_SIZE, EPOCHS = "cednet_paper_v1", 1000, 27_000, 251
# At the paper's rate, Adam would hardly move the weights in so few steps.
TUNING = {"init_from": NAME, "optimizer": "muon", "learning_rate": 3e-3, "steps": 5000}


@dataclass(frozen=True, eq=False)
class PositiveMix(BasisMix):
    """ζ from 0 to 1, which is another reading of the paper's "uniform sampling"."""

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        all_ones = self.basis.sum(0) / abs(self.basis).max()
        return (super().__call__(key, count, times) + all_ones) / 2


def distance(estimates: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """Return each sample's `rmse`: the squared distance between the two, each of norm 1."""
    flat = (x.reshape(len(x), -1) for x in (estimates, truths))
    estimates, truths = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in flat)
    return ((estimates - truths) ** 2).sum(1)


def errors(estimates: np.ndarray, sources: np.ndarray) -> dict[str, float]:
    """One patch is a map times a course, so each can be read off the estimate with the other."""
    course = sources.sum(1)
    patch = np.einsum("nst,nt->ns", sources, course)
    whole = distance(estimates, sources)
    return {
        "rmse": whole.mean(),
        "rmse_sem": whole.std(ddof=1) / len(whole) ** 0.5,
        "map_rmse": distance(np.einsum("nst,nt->ns", estimates, course), patch).mean(),
        "course_rmse": distance(np.einsum("nst,ns->nt", estimates, patch), course).mean(),
    }


def by_samples(run: esi_jax.Run, simulator: Simulator) -> list[dict[str, str | float]]:
    """Return the errors on four sets of samples, each a step nearer to the test than the last."""
    training, test = simulator.prepare(run.head), esi_jax.make_simulator("erp")
    # An epoch after the last has the same sources, under noise that the network has not seen.
    again = functools.partial(draw_from_set, training, SET_SIZE, Stream.TRAIN.key(0))
    sets = {
        "the set of 27,000": jax.jit(again)(EPOCHS * SET_SIZE + np.arange(SAMPLES), run.head),
        "new ones": esi_jax.draw(training, run.head, SAMPLES),
        "new ones of 5 cm²": esi_jax.draw(replace(training, space=test.space), run.head, SAMPLES),
        "the test's damped sines": esi_jax.draw(test, run.head, SAMPLES),
    }
    return [
        {"samples": name} | errors(np.asarray(run.predict(batch)), np.asarray(batch.sources))
        for name, batch in sets.items()
    ]


if __name__ == "__main__":
    tbf = esi_jax.make_simulator("tbf")
    tunings = {
        "the same set": (tbf, SET_SIZE),
        "new samples": (tbf, None),
        "a set of 27,000 with positive mixes": (replace(tbf, waveform=PositiveMix()), SET_SIZE),
    }
    rows = [{"tuned_on": "nothing"} | row for row in by_samples(shipped.load(NAME), tbf)]
    for name, (simulator, size) in tunings.items():
        run = esi_jax.train("cednet_paper", simulator=simulator, dataset_size=size, **TUNING)
        rows += [{"tuned_on": name} | row for row in by_samples(run, simulator)]
        write_csv(Path(__file__).parent / "results" / "cednet_paper_errors.csv", rows)
