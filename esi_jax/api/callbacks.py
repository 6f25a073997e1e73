"""What is called at each validation of a training."""

import functools
import inspect
import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from esi_jax.evaluation.scoring import as_maps
from esi_jax.head import Head
from esi_jax.head.model import origin_of
from esi_jax.runs.run import Run
from esi_jax.simulate import Sample, Stream, draw_batch
from esi_jax.support.compiling import jit_for_one_use
from esi_jax.support.errors import InputError, require
from esi_jax.training.tracking import Tracker

Callback = Callable[[Run], Mapping[str, float] | bool | None]
MOST_PICTURES, LEAST_SECONDS = 20, 30  # in a run, and from one to the next


def checked_callbacks(callbacks: Any) -> list[Callback]:
    listed = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    require(all(map(callable, listed)), f"callbacks must be functions of a run, got {callbacks!r}")
    for callback in listed:
        try:
            inspect.signature(callback).bind(None)
        except TypeError as error:
            raise InputError(
                f"a callback must take the run alone, but {callback!r}: {error}"
            ) from None
        except ValueError:  # a built-in function has no signature
            continue
    return listed


def call_back(callbacks: Sequence[Callback], run: Run, row: dict[str, float]) -> bool:
    """Whether any of them ends the run. The numbers that they give go into `row`."""
    stops = False
    for callback in callbacks:
        answer = callback(run)
        if not isinstance(answer, Mapping):
            is_verdict = answer is None or np.asarray(answer).dtype == bool
            require(is_verdict, f"a callback returns a dict, True, False or None; got {answer!r}")
            stops |= bool(answer)
            continue
        for name, value in answer.items():
            is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
            require(is_number, f"a callback must log numbers, and its {name!r} is {value!r}")
            require(name not in row, f"a callback logs {name!r}, which is taken; rename it")
            row |= {str(name): float(value)} if math.isfinite(value) else {}
    return stops


class MapPictures:
    """Sends W&B one validation sample's true and estimated maps, as the run goes on."""

    def __init__(self, tracker: Tracker, head: Head, simulator: Any, steps: int) -> None:
        self._tracker, self._head, self._simulator, self._steps = tracker, head, simulator, steps
        self._next_step, self._next_time = 0.0, 0.0

    @functools.cached_property
    def _sample(self) -> Sample:
        draw = jit_for_one_use(draw_batch, static_argnums=0)
        return draw(self._simulator, Stream.VALIDATION.key(0), jnp.arange(1), self._head.bare())

    def __call__(self, run: Run) -> None:
        step, origin = int(run.rows[-1]["step"]), origin_of(self._head)
        is_due = self._next_step <= step < self._steps and time.monotonic() >= self._next_time
        if not (is_due and origin):
            return
        from esi_jax.report.brain import maps_figure  # Matplotlib is slow to import

        estimates = run.predict(self._sample, None if run.head else self._head)
        maps = {"truth": self._sample.sources, "model": estimates}
        maps = {name: as_maps(x, self._head) for name, x in maps.items()}
        instant = np.abs(maps["truth"][0]).sum(0).argmax()
        at_peak = {name: np.asarray(x)[0, :, instant] for name, x in maps.items()}
        self._tracker.show(
            "validation_maps", maps_figure(origin.whitened.model.space, at_peak), step
        )
        self._next_step = step + self._steps / MOST_PICTURES
        self._next_time = time.monotonic() + LEAST_SECONDS
