"""LeadNet's time and memory for one evoked response, beside Champagne and on ten times the sources.

python experiments/leadnet_speed.py
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from timing import median_seconds, seconds_of

import esi_jax
from esi_jax.head.model import WhitenedHead
from esi_jax.head.template import Template
from esi_jax.methods import applying, open_method
from esi_jax.runs import shipped
from esi_jax.support.presets import preset

RUNS = [("champagne", 1024), ("leadnet", 1024), ("leadnet", 10240), ("patch_posterior", 1024)]
RUNS += [("leadnet_dipoles", 1024)]


def wait_for(function: Callable[..., Any], *arguments: Any) -> None:
    jax.block_until_ready(function(*arguments))


if __name__ == "__main__":
    calls, megabytes = {}, {}
    for name, n_sources in RUNS:
        head = esi_jax.make_head(n_sources=n_sources).bare()
        signal = 10 * np.outer(head.lead_field[:, 100], np.hanning(40))
        sensors = np.float32(signal + np.random.default_rng(0).normal(size=signal.shape))[None]
        if name == "leadnet_dipoles":
            model = Template(preset("head", "template_eeg"), free=True).build(None, None)
            head = WhitenedHead(model, model.typical_whitener()).to_device()
        solver = open_method(shipped.load(name) if "dipoles" in name else name).build(head)
        compiled = applying.compiled(solver, sensors)
        memory, label = compiled.memory_analysis(), f"{name} on {n_sources}"
        held = sum(leaf.nbytes for leaf in jax.tree.leaves(solver))
        megabytes[label] = (held + memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
        calls[label] = functools.partial(wait_for, compiled, solver, sensors)
        calls[label]()
    timers = {label: functools.partial(seconds_of, call) for label, call in calls.items()}
    for label, seconds in median_seconds(timers, rounds=15).items():
        print(f"{label}: {1000 * seconds:.0f} ms, {megabytes[label]:.0f} MB")
