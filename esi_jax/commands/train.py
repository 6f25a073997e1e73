"""`esi-jax train`."""

import functools
import inspect
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from esi_jax.api.heads import make_head
from esi_jax.api.job import Job
from esi_jax.api.same_run import is_surely_unchanged
from esi_jax.api.simulators import make_simulator
from esi_jax.api.training import train
from esi_jax.commands import objects
from esi_jax.commands.arguments import keys_of
from esi_jax.commands.preemption import deferred_signals
from esi_jax.head.template import Template
from esi_jax.runs import folder as run_folder
from esi_jax.runs.older_formats import changed_keys
from esi_jax.simulate import Unlabelled
from esi_jax.support.compiling import require_device
from esi_jax.support.errors import some
from esi_jax.support.keywords import require_known
from esi_jax.support.specs import OPAQUE, Config, call, instantiate, resolve
from esi_jax.training import devices
from esi_jax.training.sizes import scaled_to_run
from esi_jax.training.step import Settings
from esi_jax.training.tracking import WandB

log = logging.getLogger(__name__)
LOSS_ARGUMENTS = 3  # output, sample and head


def run(config: Config, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Train, or continue the run in `folder`, and return its `rmse` on validation samples.

    Unlike the validation loss, that can be compared between losses and their weights. Only the
    first host knows it; the others return NaN.
    """
    call(devices.join_hosts, **config["hosts"])
    require_device()
    objects.import_parts(config)
    asked, config = config, run_folder.as_begun(folder, config, overrides)
    if moved := changed_keys(config, asked, run_folder.INCIDENTAL):
        log.info("Keeping the defaults that this run began with (%s)", some(moved, 3))
    parts, wandb = learning_parts(config), call(WandB, **config["wandb"])
    chosen = [key.removeprefix("train.") for key in keys_of(overrides) if key.startswith("train.")]
    stored = run_folder.stored_settings(folder)
    if "steps" in chosen and (counts := scaled_to_run(config["train"], chosen, stored)):
        log.info("A short run: %s", ", ".join(f"train.{key}={n}" for key, n in counts.items()))
        parts, config = parts | counts, config | {"train": config["train"] | counts}
    recorded, outcome = as_recorded(config), None
    if devices.is_first_host():
        run_folder.require_available(folder, recorded)
        run_folder.wait_until_free(folder)
        outcome = run_folder.finished(folder, recorded)
        outcome = outcome if outcome and is_surely_unchanged(folder, recorded) else None
    if devices.largest_on_any_host(outcome is not None):
        log.info("This run is finished. See %s", folder / "report.html")
        return _objective(outcome or {})
    parts |= data_parts(config, overrides)
    with deferred_signals() as notices:
        job = Job(recorded, overrides, notices.must_stop, notices.saved, max_gb=config["max_gb"])
        trained = train(**parts, out=folder, wandb=wandb, job=job)
    return _objective(trained.outcome)


def _objective(outcome: Mapping[str, Any]) -> float:
    """Return the validation `rmse` or, for data with no known source, the validation loss."""
    rmse = outcome.get("validation_rmse", math.nan)
    return outcome["validation_loss"] if rmse is None else rmse


def learning_parts(config: Config) -> dict[str, Any]:
    """Those of `train`'s arguments that are quick to build, and so to check."""
    return {
        **vars(call(Settings, **config["train"])),
        "network": instantiate(config["model"]),
        "loss": _loss_function(config["loss"]) or instantiate(config["loss"]),
        "optimizer": instantiate(config["optimizer"]),
        "callbacks": [resolve(name) for name in objects.as_list(config["callbacks"])],
        **{key: config[key] for key in ("seed", "init_from", "init_layers", "continue_from")},
    }


def data_parts(config: Config, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """`train`'s heads and simulators."""
    head = objects.head(config, overrides)

    def simulator(node: Config) -> Any:
        made = instantiate(node)
        is_fitted = config["recording"] is not None and not isinstance(made, Unlabelled)
        return make_simulator(made, fit_to=head if is_fitted else None)

    extras, test = config["extra_heads"].values(), config["test_simulator"]
    return {
        "head": head,
        "simulator": simulator(config["simulator"]),
        "test_simulator": test and simulator(test),
        "extra_heads": [(make_head(Template(x["head"])), x["n_times"]) for x in extras],
    }


def as_recorded(config: Config) -> Config:
    """A plain function as the loss is not needed to open the run, and so is only named."""
    loss = config["loss"]
    if not _loss_function(loss):
        return config
    named = {"_target_": "esi_jax.losses.FromFunction", "function": f"{OPAQUE}{loss['_target_']}>"}
    return config | {"loss": loss | named}


def _loss_function(node: Config) -> Any:
    """The function `(output, sample, head)` that it names, if any, with its other keys."""
    target = resolve(node["_target_"]) if "_target_" in node else None
    if isinstance(target, type) or not callable(target):
        return None
    options = {key: instantiate(x) for key, x in node.items() if key != "_target_"}
    parameters = list(inspect.signature(target).parameters.values())
    firsts = [p for p in parameters[:LOSS_ARGUMENTS] if p.default is p.empty]
    if len(firsts) < LOSS_ARGUMENTS or any(p.name in options for p in firsts):
        return None  # it builds a loss
    require_known(options, [p.name for p in parameters[LOSS_ARGUMENTS:]], node["_target_"])
    return functools.partial(target, **options)
