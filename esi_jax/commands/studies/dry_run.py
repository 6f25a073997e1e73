"""`dry_run=true`: a study's jobs, which of them are done, and what the others will take."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import jax
import numpy as np

from esi_jax.api import setting_up
from esi_jax.commands.studies.plan import Training
from esi_jax.commands.studies.work import Work, distinct
from esi_jax.runs.checkpoints import saved_step
from esi_jax.support.specs import Config
from esi_jax.training import devices
from esi_jax.training.dispatch import Dispatcher
from esi_jax.training.sizes import jobs_that_fit
from esi_jax.training.starting import Start

log = logging.getLogger(__name__)
TIMED_STEPS = 3


def list_jobs(trainings: Sequence[Training], evaluations: Sequence[Work]) -> None:
    by_folder = {one.work.folder: one for one in trainings}
    per_step: dict[str, float] = {}
    seconds, left = 0.0, 0
    for work in distinct([one.work for one in trainings]):
        if work.is_done():
            log.info("done   %s", work.label)
            continue
        variant, config, _ = by_folder[work.folder]
        if variant not in per_step:
            per_step[variant] = _seconds_per_step(config)
        taken = saved_step(work.folder)
        own = per_step[variant] * (config["train"]["steps"] - taken)
        seconds, left = seconds + own, left + 1
        size = work.size + f", {taken:,} of them taken" * bool(taken)
        log.info("to do  %s: %s, about %s", work.label, size, _clock(own))
    waiting = [work for work in distinct(evaluations) if not work.is_done()]
    for work in distinct(evaluations):
        log.info(f"to do  {work.label}: {work.size}" if work in waiting else f"done   {work.label}")
    log.info("%d training(s) and %d evaluation(s) are left. Nothing was run.", left, len(waiting))
    if left:
        log.info(
            "One after another on this machine's %s, the trainings' steps take about %s, going by "
            "%d timed steps of each network. Compiling and scoring come on top.",
            *(jax.devices()[0].device_kind, _clock(seconds), TIMED_STEPS),
        )


def _seconds_per_step(config: Config) -> float:
    timed = config["train"] | {"steps_per_dispatch": 1}
    training = setting_up.Training(config | {"train": timed}, None)
    data = setting_up.Data(training, training.head())
    mesh = devices.data_mesh(training.trainer.settings.batch_size)
    trainer = replace(training.trainer, mesh=mesh)
    jobs_that_fit(trainer, data.tasks[0], 1, config["max_gb"])
    first = data.starter.first(trainer, None, Start()).latest
    dispatcher, moments = Dispatcher([trainer], data.tasks, [first]), []
    for _ in range(TIMED_STEPS + 1):  # the first one compiles
        dispatcher.advance()[0].block_until_ready()
        moments.append(time.perf_counter())
    return float(np.median(np.diff(moments)))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))) if seconds >= 60 else f"{seconds:.2g} s"
