"""`hydra/launcher=stacked`: Hydra's basic launcher lists the jobs, and they then train together."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from esi_jax.commands.sweeps.failures import noting_failure
from esi_jax.support.errors import one_line, require

log = logging.getLogger(__name__)


def is_chosen(hydra: Any) -> bool:
    """Return whether Hydra's own settings name this launcher."""
    if hydra.runtime.choices.get("hydra/launcher") != "stacked":
        return False
    require(
        hydra.sweeper._target_.endswith("BasicSweeper"),
        "a search needs each trial's result before the next, so hydra/launcher=stacked cannot run "
        "it; use hydra/launcher=parallel",
    )
    return True


def run_jobs(jobs: Sequence[Any]) -> None:
    """Train each `(config, folder, overrides)`, note those that fail, and raise the first error."""
    if not jobs:
        return
    from esi_jax.commands import train  # a launcher on a cluster does without JAX

    errors = []
    results = train.run_together([train.Request(*job) for job in jobs])
    for (_, folder, overrides), result in zip(jobs, results, strict=True):
        with suppress(Exception), noting_failure(folder, overrides):
            if isinstance(result, Exception):
                log.error("Job %s failed: %s", folder.name, one_line(result))
                errors.append(result)
                raise result
    if errors:
        raise errors[0]
