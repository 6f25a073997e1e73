"""Follow a run of `model=cednet_paper` from its own training samples to Table III's test.

python experiments/paper_errors.py RUN
"""

import functools
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import esi_jax
from esi_jax.methods import open_method
from esi_jax.simulate import Stream
from esi_jax.simulate.simulator import draw_from_set
from esi_jax.support.outputs import write_csv

SAMPLES, SET_SIZE, EPOCHS = 1000, 27_000, 251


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


if __name__ == "__main__":
    run = open_method(sys.argv[1]).run
    training, test = (esi_jax.make_simulator(name).prepare(run.head) for name in ("tbf", "erp"))
    # An epoch after the last has the same sources, under noise that the network has not seen.
    again = functools.partial(draw_from_set, training, SET_SIZE, Stream.TRAIN.key(0))
    sets = {
        "its training samples": jax.jit(again)(EPOCHS * SET_SIZE + np.arange(SAMPLES), run.head),
        "new ones": esi_jax.draw(training, run.head, SAMPLES),
        "new ones of 5 cm²": esi_jax.draw(replace(training, space=test.space), run.head, SAMPLES),
        "the test's damped sines": esi_jax.draw(test, run.head, SAMPLES),
    }
    rows = [
        {"samples": name} | errors(np.asarray(run.predict(batch)), np.asarray(batch.sources))
        for name, batch in sets.items()
    ]
    write_csv(Path(__file__).parent / "results" / "cednet_paper_errors.csv", rows)
