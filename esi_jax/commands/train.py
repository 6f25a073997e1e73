"""`esi-jax train`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from esi_jax.api.job import Job
from esi_jax.api.running import by_kind, carry_out
from esi_jax.api.setting_up import Data, Training
from esi_jax.commands import objects
from esi_jax.commands.preemption import deferred_signals
from esi_jax.runs.folder import wait_until_free
from esi_jax.support.accelerator import require_device
from esi_jax.support.presets import train_defaults
from esi_jax.support.specs import Config, call
from esi_jax.training import devices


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
            if isinstance(one, Exception):
                results[folders[training]] = one
            else:
                rmse = one.outcome.get("validation_rmse", math.nan)
                results[folders[training]] = (
                    one.outcome["validation_loss"] if rmse is None else rmse
                )
    return [results[request.folder] for request in requests]
