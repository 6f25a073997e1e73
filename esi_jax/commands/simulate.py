"""`esi-jax simulate`."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from esi_jax.api.heads import head_of
from esi_jax.api.simulators import as_simulator, prepared, require_samples_fit
from esi_jax.commands import objects
from esi_jax.evaluation.scoring import first_samples
from esi_jax.evaluation.test_sets import ARRAYS, MATLAB, StoredSamples, write_test_set
from esi_jax.recordings.input_files import option_files
from esi_jax.runs.results import mark_inputs, replacing_result, require_output_free
from esi_jax.support.accelerator import require_device
from esi_jax.support.errors import require, require_count
from esi_jax.support.specs import Config, flatten, instantiate

log = logging.getLogger(__name__)
MOST_BYTES = 2**31  # in one variable of a MATLAB file


def run(config: Config, folder: Path, overrides: Sequence[str] = ()) -> None:
    require_device()
    require_count("samples", config["samples"], minimum=2)
    require_count("seed", config["seed"], minimum=0)
    require_output_free(folder, "simulate", config)
    inputs = mark_inputs([*option_files(flatten(config)), *objects.code_and_weights(config, [])])
    head = head_of(config, overrides)
    simulator = prepared(as_simulator(instantiate(config["simulator"])), head)
    most = MOST_BYTES // (4 * max(head.n_sources, head.n_channels) * simulator.n_times) - 1
    require(config["samples"] <= most, f"a MATLAB file holds at most samples={most} of this size")
    count = config["samples"]
    require_samples_fit(simulator, head, count, f"samples={count}", config["max_gb"])
    samples = first_samples(simulator, head.bare(), config["seed"], config["samples"])
    noise = getattr(simulator, "noise", None)
    covariance = noise and np.asarray(noise.spatial_covariance(head.bare()))
    with replacing_result(folder, "simulate", config, inputs) as new:
        write_test_set(new, StoredSamples(samples, simulator.sfreq, covariance), head.origin)
    log.info("Wrote %d samples to %s and %s in %s", config["samples"], ARRAYS, MATLAB, folder)
