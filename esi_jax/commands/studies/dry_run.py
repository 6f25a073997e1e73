"""`dry_run=true`: a study's jobs, which of them are done, and what the others will take."""

import logging
import time
from collections.abc import Sequence
from datetime import timedelta

import jax
import numpy as np

from esi_jax.api.job import Job
from esi_jax.api.training import train
from esi_jax.commands.studies.plan import Training
from esi_jax.commands.studies.work import Work, distinct
from esi_jax.commands.train import data_parts, learning_parts
from esi_jax.runs.checkpoints import saved_step
from esi_jax.support.specs import Config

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
    moments: list[float] = []

    def has_enough() -> bool:
        moments.append(time.perf_counter())
        return len(moments) > TIMED_STEPS

    steps = max(config["train"]["steps"], TIMED_STEPS + 2)
    bare: Config = {
        "steps": steps,
        "validate_every": steps,
        "checkpoint_every": steps,
        "profile": False,
    }
    bare |= {"steps_per_dispatch": 1, "test_simulator": None, "continue_from": None}
    train(
        **learning_parts(config) | data_parts(config) | bare,
        progress=False,
        job=Job({}, (), has_enough),
    )
    return float(np.median(np.diff(moments)))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))) if seconds >= 60 else f"{seconds:.2g} s"
