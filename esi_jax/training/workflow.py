"""`esi-jax train`: from a config to a scored, reported run folder."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from esi_jax.config import Config, call, instantiate
from esi_jax.errors import require, require_count
from esi_jax.evaluation.scoring import score_methods
from esi_jax.files import write_json
from esi_jax.head.model import WhitenedHead
from esi_jax.head.template import Template
from esi_jax.methods import open_method
from esi_jax.models.base import Variables
from esi_jax.notes import Notes
from esi_jax.recordings.channels import in_covariance
from esi_jax.recordings.heads import head_for_recording, head_without_recording
from esi_jax.recordings.options import HeadOptions, ReadOptions
from esi_jax.recordings.prepare import read_recording, whiten
from esi_jax.recordings.whitening import read_covariance
from esi_jax.report.pages import run_report
from esi_jax.simulate import Stream
from esi_jax.simulation import build_simulator, fit_to_recording, resampled
from esi_jax.training import devices, run_folder
from esi_jax.training.checkpoints import Checkpoint
from esi_jax.training.dispatch import Task
from esi_jax.training.estimator import Clock, Estimator
from esi_jax.training.loop import fit
from esi_jax.training.preemption import deferred_signals
from esi_jax.training.step import Settings, Trainer
from esi_jax.training.tracking import Tracker, read_history, tracking, wandb_mode

log = logging.getLogger(__name__)
RUN_METRICS = ("rmse", "auc", "sd", "dle", "r2", "peak_error")


class Setup(NamedTuple):
    """The run's own head, its tasks (the first is on that head), and how they came about."""

    head: WhitenedHead
    tasks: list[Task]
    clock: Clock
    notes: list[str]


def train(config: Config, folder: Path, overrides: Sequence[str] = ()) -> float:
    """Train, or continue the run in `folder`, and return its `rmse` on validation samples.

    Unlike the validation loss, that can be compared between losses and their weights. Only the
    first host knows it; the others return NaN.
    """
    call(devices.join_hosts, **config["hosts"])
    trainer = build_trainer(config)
    wandb_mode(config["wandb"]["mode"])
    outcome = None
    if devices.is_first_host():
        run_folder.require_available(folder, config)
        outcome = run_folder.read_outcome(folder)
    scored = outcome is not None and outcome["test_samples"] == trainer.settings.test_samples
    if devices.largest_on_any_host(scored):
        log.info("This run is finished. See %s", folder / "report.html")
        return outcome["validation_rmse"] if outcome else math.nan
    setup = set_up(config, trainer.estimator)
    start_from = _weights_to_tune(config["init_from"], trainer.estimator, setup)
    if not devices.is_first_host():
        with deferred_signals() as notices:
            fit(trainer, setup.tasks, None, Tracker(), start_from, notices.must_stop)
        return math.nan
    with (
        deferred_signals() as notices,
        run_folder.claim(folder, config, setup.head, setup.clock, overrides) as run_id,
        tracking(folder, run_id, config) as tracker,
    ):
        log.info(
            "Training in %s on %d %s device(s)", folder, jax.device_count(), jax.default_backend()
        )
        last = fit(trainer, setup.tasks, folder, tracker, start_from, notices.must_stop)
        if not notices.received:
            return _finish(config, folder, trainer, setup, last, tracker)
        log.info("Told to stop: step %d is saved, and the same command resumes", last.latest.step)
    raise AssertionError("deferred_signals exits after a signal")


def _finish(
    config: Config, folder: Path, trainer: Trainer, setup: Setup, last: Checkpoint, tracker: Tracker
) -> float:
    """Score the best weights beside sLORETA, and report."""
    (head, simulator), settings, step = setup.tasks[0], trainer.settings, int(last.latest.step)
    if step < settings.steps:
        log.info(
            "Stopped early: the validation loss was lowest at step %d", last.progress.best_step
        )
    log.info("Trained in %.0f s; scoring", last.progress.seconds)
    model = {"model": trainer.estimator.solver(jax.device_put(last.best), head)}
    samples = (simulator, head, trainer.seed, settings.test_samples, RUN_METRICS)
    scored = score_methods(model | {"sloreta": open_method("sloreta").build(head)}, *samples)
    validated = score_methods(model, *samples, Stream.VALIDATION)
    scores = {
        who: {name: float(np.mean(values)) for name, values in row.items()}
        for who, row in scored.scores.items()
    }
    outcome = {
        "validation_rmse": float(np.mean(validated.scores["model"]["rmse"])),
        "steps": step,
        "best_step": last.progress.best_step,
        "samples_seen": step * settings.batch_size,
        "training_seconds": round(last.progress.seconds, 1),
        "test_samples": settings.test_samples,
    }
    write_json(folder / run_folder.SCORES, scores)
    tracker.summarise(scores | {"outcome": outcome})
    run_report(folder, config, setup.head.model.space, read_history(folder), scored, setup.notes)
    write_json(folder / run_folder.OUTCOME, outcome)
    rmse = scores["model"]["rmse"], scores["sloreta"]["rmse"]
    log.info("RMSE %.3f, sLORETA's %.3f. See %s", *rmse, folder / "report.html")
    return outcome["validation_rmse"]


def build_trainer(config: Config) -> Trainer:
    require_count("seed", config["seed"], minimum=0)
    settings = call(Settings, **config["train"])
    estimator = Estimator(instantiate(config["model"]), instantiate(config["loss"]))
    optimizer = instantiate(config["optimizer"]).build(settings.steps)
    return Trainer(
        estimator, optimizer, settings, config["seed"], devices.data_mesh(settings.batch_size)
    )


def set_up(config: Config, estimator: Estimator) -> Setup:
    """Build the heads and the simulators, from the config or from its recording."""
    simulation, start, notes = config["simulator"], None, Notes()
    options, files = ReadOptions.among(config), HeadOptions.among(config)
    template = Template(config["head"])
    if config["recording"] is None:
        require(
            config["noise_cov"] is None,
            "noise_cov= needs recording=; or set simulator.noise.covariance",
        )
        for group in (options.matrix, options.timing):
            group.refuse("without recording=")
        model = head_without_recording(template, files, options.sensors, options.max_gb, notes)
        own = WhitenedHead(model.fixed(), model.typical_whitener())
    else:
        covariance = read_covariance(config["noise_cov"])
        recording = read_recording(config["recording"], options, notes)
        recording = recording._replace(names=in_covariance(recording.names, covariance, notes))
        model = head_for_recording(recording, template, files, options.max_gb, notes)
        prepared = whiten(recording, model, covariance, notes, notes)
        simulation, start = fit_to_recording(simulation, prepared, notes)
        # Rotated back to the channels, which networks may treat as places on the scalp.
        own = WhitenedHead(prepared.head.model.fixed(), prepared.rotation @ prepared.head.whitener)
    tasks = [_task(own, simulation, files.regions)]
    require(
        estimator.network.any_head or not config["extra_heads"],
        f"{type(estimator.network).__name__} is tied to one head; extra_heads needs model=leadnet",
    )
    for extra in config["extra_heads"].values():
        model = instantiate(extra["head"]).fixed()
        whitened = WhitenedHead(model, model.typical_whitener())
        tasks.append(_task(whitened, resampled(config["simulator"], extra["n_times"]), None))
    simulator = tasks[0].simulator
    return Setup(
        own, tasks, Clock(simulator.sfreq, simulator.n_times, start), notes.warnings + notes.steps
    )


def _task(whitened: WhitenedHead, simulation: Config, regions: Any) -> Task:
    head = whitened.to_device()
    return Task(head, build_simulator(simulation, whitened, head, regions))


def _weights_to_tune(source: str | None, estimator: Estimator, setup: Setup) -> Variables | None:
    if source is None:
        return None
    run = open_method(source).run
    require(run, f"init_from={source} is a solver, which has no weights; name a run folder")
    assert run is not None
    own = run_folder.variable_shapes(estimator, setup.tasks[0].head, setup.clock.n_times)
    shapes = [jax.tree.map(np.shape, variables["params"]) for variables in (own, run.variables)]
    require(
        shapes[0] == shapes[1],
        f"the weights of init_from={source} have other shapes than this model on this head; "
        "use that run's model settings and its numbers of channels and sources",
    )
    return run.variables
