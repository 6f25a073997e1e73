"""The time to draw a batch of the realistic simulator, beside a step of the default CedNet.

python experiments/simulator_speed.py
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import esi_jax
from esi_jax.api.simulators import as_simulator, prepared
from esi_jax.commands import config
from esi_jax.commands.process import spare_the_allocators
from esi_jax.runs.estimator import Estimator
from esi_jax.support.specs import instantiate
from esi_jax.training.settings import Settings
from esi_jax.training.step import Trainer


def milliseconds(call: Callable[[], Any]) -> float:
    times = []
    for _ in range(31):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return 1000 * float(np.median(times[1:]))


if __name__ == "__main__":
    spare_the_allocators()
    recipe = config.load("train")
    network, loss, optimizer = (instantiate(recipe[key]) for key in ("model", "loss", "optimizer"))
    settings = Settings(**recipe["train"])
    trainer = Trainer(Estimator(network, loss), optimizer.build(settings.steps), settings, 0)
    for name, true_heads in (("tbf", 0), ("realistic", 24)):
        head = esi_jax.make_head(true_heads=true_heads)
        simulator, head = prepared(as_simulator(name), head), head.bare()
        state = jax.jit(trainer.initial_state, static_argnums=1)(head, simulator.n_times)
        draw = jax.jit(lambda step, head, own=simulator: trainer.batch(own, step, head)[:2])
        step = jax.jit(functools.partial(trainer.step, simulator))
        drawing = milliseconds(functools.partial(draw, state.step, head))
        whole = milliseconds(functools.partial(step, state, head))
        print(f"{name}, {true_heads} true heads: {drawing:.1f} ms of a step's {whole:.1f} ms")
