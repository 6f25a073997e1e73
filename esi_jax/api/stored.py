"""Training with `out=`: claim the folder, log, score the result and report."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esi_jax.api import same_run
from esi_jax.api.job import Job
from esi_jax.evaluation.contenders import Contender
from esi_jax.evaluation.scoring import score_methods
from esi_jax.head import Head
from esi_jax.head.model import Origin, origin_of
from esi_jax.methods import open_method
from esi_jax.runs import folder as run_folder
from esi_jax.runs.estimator import Estimator
from esi_jax.runs.older_formats import paper_recipe_then
from esi_jax.runs.run import Clock, Run
from esi_jax.simulate import Stream
from esi_jax.support.errors import InputError
from esi_jax.support.files import fingerprint, write_json
from esi_jax.support.specs import Config, describe, instantiate
from esi_jax.training.dispatch import Task
from esi_jax.training.probes import Probed
from esi_jax.training.step import Trainer
from esi_jax.training.tracking import Tracker, WandB, tracking

log = logging.getLogger(__name__)
RUN_METRICS = ("rmse", "auc", "sd", "dle", "r2", "peak_error")
_OF_TRAINING_ALONE = (
    *(
        "model",
        "loss",
        "optimizer",
        "train",
        "seed",
        "init_from",
        "init_layers",
        "continue_from",
        "extra_heads",
    ),
    *("out", "imports", "wandb", "hosts", "callbacks", "test_simulator"),
)
SCORING_SEED = 0  # not the run's own, so that all jobs of a sweep meet the same samples


def description(trainer: Trainer, head: Head, optimizer: Config, others: Config) -> Config:
    """What the command's config is to its run, for one that was put together in Python."""
    sizes = {"n_channels": head.n_channels, "n_sources": head.n_sources}
    return {
        "model": describe(trainer.estimator.network),
        "loss": describe(trainer.estimator.loss),
        "optimizer": optimizer,
        "head": sizes,
        "train": describe(vars(trainer.settings)),
        "seed": int(trainer.seed),
    } | describe(others)


def as_begun(folder: Path, estimator: Estimator, has_own_loss: bool) -> Estimator:
    """A named recipe's network and loss, as they were when the run in `folder` began."""
    if not run_folder.holds_run(folder):
        return estimator
    now = {"model": describe(estimator.network), "loss": describe(estimator.loss)}
    then = paper_recipe_then(run_folder.read_config(folder), now, [])
    if then == now:
        return estimator
    loss = estimator.loss if has_own_loss else instantiate(then["loss"])
    return Estimator(instantiate(then["model"]), loss)


def head_to_continue(folder: Path, job: Job, head: Head, is_named: bool) -> Head:
    """A run goes on with the head that it began with, even if this release would build another."""
    origin = _origin(head)
    run_folder.require_available(folder, job.config)
    if not run_folder.holds_run(folder):
        return head
    began_on = replace(origin, whitened=run_folder.read_head(folder)).head()
    same_run.require_same_head(folder, began_on, head, is_named)
    return began_on


def train_in(
    folder: Path,
    job: Job,
    wandb: WandB,
    trainer: Trainer,
    head: Head,
    task: Task,
    clock: Clock,
    parts: Probed,
    learn: Callable[[Tracker], tuple[Run, Any]],
    inherited: Sequence[str],
) -> Run:
    """`learn` takes the steps, and returns the run with its last checkpoint."""
    origin, settings, behaviour = _origin(head), trainer.settings, same_run.record(parts)
    if run_folder.holds_run(folder):
        same_run.require_same_parts(folder, job.config, behaviour)
    with (
        run_folder.claim(
            folder, job.config, origin, clock, job.overrides, behaviour, inherited
        ) as run_id,
        tracking(folder, run_id, wandb, job.config) as tracker,
    ):
        devices = jax.device_count(), jax.default_backend()
        log.info("Training in %s on %d %s device(s)", folder, *devices)
        if not run_folder.finished(folder, job.config):
            run_folder.note_continuation(folder)
            (folder / run_folder.OUTCOME).unlink(missing_ok=True)  # its scores are about to change
        run, last = learn(tracker)
        run, step = replace(run, folder=folder), int(last.latest.step)
        if last.interrupted:
            log.info("Told to stop: step %d is saved, and the same command resumes", step)
            return run
        if outcome := run_folder.finished(folder, job.config):
            return replace(run, outcome=outcome)
        if last.progress.stopped_by_callback:
            log.info("A callback ended the run at step %d", step)
        elif step < settings.steps:
            best = last.progress.best_step
            log.info("Stopped early: the validation loss was lowest at step %d", best)
        job.saved()
        log.info("Trained in %.0f s; scoring", last.progress.seconds)
        outcome = {
            "validation_rmse": _score(run, folder, job, trainer, task, origin, tracker),
            "validation_loss": last.progress.best_loss,
            "steps": step,
            "best_step": last.progress.best_step,
            "samples_seen": step * settings.batch_size,
            "training_seconds": round(last.progress.seconds, 1),
            "test_samples": settings.test_samples,
            "test_set": _test_set(job.config),
            "test_simulator": run_folder.other_test_simulator(job.config),
        }
        tracker.summarise({"outcome": outcome})
        write_json(folder / run_folder.OUTCOME, outcome)
    return replace(run, outcome=outcome)


def _score(
    run: Run, folder: Path, job: Job, trainer: Trainer, task: Task, origin: Origin, tracker: Tracker
) -> float | None:
    """Write the test scores beside sLORETA's and the report, and return the validation `rmse`.

    A score is `None` if no sample has a known source.
    """
    from esi_jax.report.pages import run_report  # Matplotlib is slow to import

    own = {"model": Contender.of(open_method(run), origin.head())}
    baseline = {"sloreta": Contender.of(open_method("sloreta"), origin.head())}
    samples = (task.simulator, task.head, SCORING_SEED, trainer.settings.test_samples, RUN_METRICS)
    scored = score_methods(own | baseline, *samples)
    validated = score_methods(own, *samples, Stream.VALIDATION)
    scores = {
        who: {name: _mean(values) for name, values in row.items()}
        for who, row in (scored.scores | {"validation": validated.scores["model"]}).items()
    }
    write_json(folder / run_folder.SCORES, scores)
    tracker.summarise(scores)
    space = origin.whitened.model.space
    maps = run_report(folder, job.config, space, run, scored, origin.notes)
    tracker.show("maps", maps, int(run.rows[-1]["step"]))
    rmse = scores["model"]["rmse"], scores["sloreta"]["rmse"]
    said = (
        "No sample has a known source"
        if None in rmse
        else "RMSE {:.3f}, sLORETA's {:.3f}".format(*rmse)
    )
    log.info("%s. See %s", said, folder / "report.html")
    return scores["validation"]["rmse"]


def _mean(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else None


def _test_set(config: Config) -> str:
    """A hash that the runs of a sweep share if they are scored on the same samples."""
    about = {key: x for key, x in config.items() if key not in _OF_TRAINING_ALONE}
    about["simulator"] = config.get("test_simulator") or config["simulator"]
    return fingerprint(json.dumps([about, config["train"]["test_samples"]], sort_keys=True))


def _origin(head: Head) -> Origin:
    if (origin := origin_of(head)) is None:
        raise InputError("out= needs a head as make_head returns it, with its channels and sources")
    return origin
