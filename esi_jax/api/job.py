"""What a command adds to a library call."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from esi_jax.runs.results import Inputs
from esi_jax.support.specs import Config


class Job(NamedTuple):
    """How a folder came about, and a way to stop.

    Attributes:
        config: What a folder of results records, and by which the same call knows it again.
        overrides: The arguments that made it, by which a sweep's summary names the run.
        must_stop: Asked between steps. If it says yes, the run saves and returns.
        saved: Entered while all steps are saved, and only the scoring is left.
        inputs: The files that a result is made from.
        max_gb: The memory that the work may take; `None` is all there is.
    """

    config: Config
    overrides: Sequence[str] = ()
    must_stop: Callable[[], bool] = lambda: False
    saved: Callable[[], AbstractContextManager[None]] = nullcontext
    inputs: Inputs | None = None
    max_gb: float | None = None
