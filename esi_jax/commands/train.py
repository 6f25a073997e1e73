"""`esi-jax train`."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from esi_jax.api.heads import make_head
from esi_jax.api.job import Job
from esi_jax.api.same_run import is_surely_unchanged
from esi_jax.api.simulators import make_simulator
from esi_jax.api.training import train
from esi_jax.commands import objects
from esi_jax.commands.preemption import deferred_signals
from esi_jax.head.template import Template
from esi_jax.runs import folder as run_folder
from esi_jax.runs.older_formats import changed_keys
from esi_jax.support.errors import some
from esi_jax.support.specs import Config, call, instantiate
from esi_jax.training import devices
from esi_jax.training.step import Settings
from esi_jax.training.tracking import WandB

log = logging.getLogger(__name__)


def run(config: Config, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Train, or continue the run in `folder`, and return its `rmse` on validation samples.

    Unlike the validation loss, that can be compared between losses and their weights. Only the
    first host knows it; the others return NaN.
    """
    call(devices.join_hosts, **config["hosts"])
    objects.import_parts(config)
    asked, config = config, run_folder.as_begun(folder, config, overrides)
    if moved := changed_keys(config, asked, run_folder.INCIDENTAL):
        log.info("Keeping the defaults that this run began with (%s)", some(moved, 3))
    settings, wandb = call(Settings, **config["train"]), call(WandB, **config["wandb"])
    network, loss, optimizer = (instantiate(config[key]) for key in ("model", "loss", "optimizer"))
    outcome = None
    if devices.is_first_host():
        outcome = run_folder.finished(folder, config)
        outcome = outcome if outcome and is_surely_unchanged(folder, config) else None
    if devices.largest_on_any_host(outcome is not None):
        log.info("This run is finished. See %s", folder / "report.html")
        return outcome["validation_rmse"] if outcome else math.nan
    head = objects.head(config, overrides)
    fit_to = None if config["recording"] is None else head
    simulator = make_simulator(instantiate(config["simulator"]), fit_to=fit_to)
    extras = config["extra_heads"].values()
    extra_heads = [(make_head(Template(extra["head"])), extra["n_times"]) for extra in extras]
    with deferred_signals() as notices:
        trained = train(
            network,
            head=head,
            simulator=simulator,
            loss=loss,
            optimizer=optimizer,
            seed=config["seed"],
            init_from=config["init_from"],
            extra_heads=extra_heads,
            out=folder,
            wandb=wandb,
            job=Job(config, overrides, notices.must_stop, notices.saved),
            **vars(settings),
        )
    return trained.outcome.get("validation_rmse", math.nan)
