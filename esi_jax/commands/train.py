"""`esi-jax train`."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from esi_jax.api.job import Job
from esi_jax.api.running import WithoutWeightsError, by_kind, carry_out
from esi_jax.api.setting_up import Data, Training
from esi_jax.commands import objects
from esi_jax.commands.preemption import deferred_signals
from esi_jax.runs.folder import read_outcome, wait_until_free
from esi_jax.support.accelerator import require_device
from esi_jax.support.presets import train_defaults
from esi_jax.support.specs import Config, call
from esi_jax.training import devices

log = logging.getLogger(__name__)


class Request(NamedTuple):
    """One job of the command."""

    config: Config
    folder: Path
    overrides: Sequence[str] = ()


def run(config: Config, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Train, or continue the run in `folder`, and return its `rmse` on validation samples.

    Unlike the validation loss, that can be compared between losses and their weights. Data with no
    known source give the validation loss. Only the first host knows either; the others return NaN.
    """
    (result,) = run_together([Request(config, folder, overrides)])
    if isinstance(result, Exception):
        raise result
    return result


def run_together(requests: Sequence[Request]) -> list[float | Exception]:
    """Return what `run` does for each job, or its error. Those of one kind train as a stack."""
    results: dict[Path, float | Exception] = {}
    folders = {}
    for config, folder, overrides in requests:
        config = train_defaults() | config  # which an earlier release's folder lacks keys of
        try:
            call(devices.join_hosts, **config["hosts"])
            require_device()
            objects.import_parts(config)
            folders[Training(config, folder.absolute(), overrides)] = folder
        except Exception as error:  # one job's mistake must not stop the others
            results[folder] = error
    for group in by_kind(list(folders)):
        try:
            data = Data(group[0], group[0].head())
        except Exception as error:
            results |= {folders[training]: error for training in group}
            continue
        for training in group:
            wait_until_free(folders[training])  # while a signal can still end the wait
        with deferred_signals() as notices:
            runs = carry_out(group, data, Job({}, (), notices.must_stop, notices.saved), True)
        for training, one in zip(group, runs, strict=True):
            folder = folders[training]
            if isinstance(one, WithoutWeightsError):  # as in a sweep that was pruned to save space
                log.info("This run is finished. See %s", folder / "report.html")
                results[folder] = _objective(read_outcome(folder) or {})
            else:
                results[folder] = one if isinstance(one, Exception) else _objective(one.outcome)
    return [results[request.folder] for request in requests]


def _objective(outcome: Mapping[str, Any]) -> float:
    rmse = outcome.get("validation_rmse", math.nan)
    return outcome["validation_loss"] if rmse is None else rmse
