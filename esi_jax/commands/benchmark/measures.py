"""Run one piece of work on the default device and on the CPU: its time, and the difference."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from esi_jax.api.simulators import draw, make_simulator, prepared
from esi_jax.head import Head
from esi_jax.methods import apply, open_method, sources_of
from esi_jax.models.forms import FORMS
from esi_jax.runs.estimator import Estimator
from esi_jax.support.compiling import jit_for_one_use
from esi_jax.support.errors import InputError
from esi_jax.support.specs import Config, instantiate
from esi_jax.training.devices import to_host
from esi_jax.training.settings import Settings
from esi_jax.training.step import Trainer

SAMPLES = 8
METHODS = ("sloreta", "champagne", "leadnet")
ROUNDS, SECONDS = 3, 1.0  # a timing has at least this many calls, and lasts at least this long


class Measure(NamedTuple):
    """`difference` is the norm of the result minus the CPU's, over the norm of the CPU's."""

    ms: float
    difference: float


def simulator_and_methods(head: Head) -> Iterator[tuple[str, Measure]]:
    simulator = prepared(make_simulator("erp", snr_db=5), head)
    head = to_host(head.bare())
    drawing = jax.jit(lambda placed, seed: draw(simulator, placed, SAMPLES, seed))

    def simulating() -> Callable[[], Any]:
        placed = jax.device_put(head)
        return lambda: drawing(placed, 0)

    sample = _on_cpu(simulating)
    yield "simulator", _measure(simulating(), sample.sensors, lambda drawn: drawn.sensors)
    sensors = sample.sensors / sample.noise_level[:, None, None]
    for name in METHODS:

        def solving(name: str = name) -> Callable[[], Any]:
            solver, placed = open_method(name).build(jax.device_put(head)), jax.device_put(sensors)
            return lambda: sources_of(apply(solver, placed))

        yield name, _measure(solving(), _on_cpu(solving))


def forms(config: Config, head: Head) -> dict[str, Measure]:
    """A forward and backward pass in each form, with its gradient against the CPU's dense one."""
    network, loss = instantiate(config["model"]), instantiate(config["loss"])
    simulator, head = prepared(instantiate(config["simulator"]), head), to_host(head.bare())
    settings = Settings(**config["train"])

    def trainer(form: str) -> Trainer:
        estimator = Estimator(dataclasses.replace(network, form=form), loss)
        # A trace with no memory is the gradient, which the state then holds.
        return Trainer(estimator, optax.trace(0.0), settings, config["seed"])

    dense = trainer("dense")
    state = jit_for_one_use(dense.initial_state, static_argnums=1)(head, simulator.n_times)
    batch = jit_for_one_use(dense.batch, static_argnums=0)(simulator, state.step, head)
    inputs = to_host((state, batch))

    def gradient(form: str) -> Callable[..., Any]:
        return jax.jit(lambda *given: trainer(form).learn(*given)[0].optimizer)

    gradients = {form: gradient(form) for form in FORMS}

    def passing(form: str = "dense") -> Callable[[], Any]:
        placed = jax.device_put(inputs)
        return lambda: gradients[form](*placed)

    on_cpu = jax.default_backend() == "cpu"  # which then need not compile it a second time
    expected = to_host(passing()()) if on_cpu else _on_cpu(passing)
    return {form: _measure(passing(form), expected) for form in FORMS}


def cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        asked = jax.config.values["jax_platforms"]
        raise InputError(
            f"benchmark checks this device against the CPU, which JAX_PLATFORMS={asked} leaves "
            f"out; set it to {asked},cpu"
        ) from error


def _on_cpu(build: Callable[[], Callable[[], Any]]) -> Any:
    with jax.default_device(cpu()):
        return to_host(build()())


def _measure(
    call: Callable[[], Any], expected: Any, pick: Callable[[Any], Any] = lambda result: result
) -> Measure:
    got, wanted = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)
        for tree in (pick(call()), expected)
    )
    seconds: list[float] = []
    while len(seconds) < ROUNDS or sum(seconds) < SECONDS:
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    difference = np.linalg.norm(got - wanted) / np.linalg.norm(wanted)
    return Measure(1000 * median(seconds), float(difference))
