"""Carry out trainings of one kind: check their folders, take their steps together, and score."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from esi_jax.api import same_run, stored
from esi_jax.api.callbacks import MapPictures, call_back
from esi_jax.api.job import Job
from esi_jax.api.setting_up import Data, Training
from esi_jax.models.base import Variables
from esi_jax.runs import checkpoints
from esi_jax.runs import folder as run_folder
from esi_jax.runs.run import Run
from esi_jax.support.errors import InputError, require, some
from esi_jax.training import devices
from esi_jax.training.learner import Learner
from esi_jax.training.loop import fit
from esi_jax.training.sizes import jobs_that_fit
from esi_jax.training.tracking import Tracker, tracking

log = logging.getLogger(__name__)
MOST_STACKED = 64  # each holds a lock, a thread and W&B's files open


class WithoutWeightsError(InputError):
    """A finished run has its scores, but no longer its checkpoint."""


def by_kind(trainings: Sequence[Training]) -> list[list[Training]]:
    """Return the trainings in groups that can be carried out together."""
    folders = [str(one.folder) for one in trainings if one.folder]
    twice = sorted({folder for folder in folders if folders.count(folder) > 1})
    require(not twice, f"each job needs an out= of its own, and several have {some(twice, 2)}")
    return _grouped(trainings, lambda one: one.kind if jax.process_count() == 1 else id(one))


def carry_out(
    trainings: Sequence[Training], shared: Data, job: Job, progress: bool
) -> list[Run | Exception]:
    """Return each one's run, or the error that ended it. One that fails leaves the others alone."""
    members = [_Member(training, shared) for training in trainings]
    for member in members:
        with _failing(member):
            member.check()
    for alike in _grouped(_well(members), lambda x: (id(x.data), x.is_finished, x.saved_step)):
        with _failing(*alike):
            for stack in _stacks(alike, job):
                with _failing(*stack):
                    _train(stack, job, progress)
                if job.must_stop():
                    break
        if job.must_stop():
            break
    return [x.error or x.run or InterruptedError("told to stop before it began") for x in members]


class _Member:
    """One job on its way through a group."""

    def __init__(self, training: Training, data: Data) -> None:
        self.training, self.trainer, self.data = training, training.trainer, data
        self.folder, self.is_finished, self.saved_step = training.folder, False, 0
        self.error: Exception | None = None
        self.run: Run | None = None

    def check(self) -> None:
        """Refuse a folder that holds anything else. A run goes on with the head of its start."""
        training, folder, asked = self.training, self.folder, self.data.head
        if folder:
            origin = stored.known_origin(asked)
            run_folder.require_available(folder)
            if run_folder.holds_run(folder):
                began_on = replace(origin, whitened=run_folder.read_head(folder)).head()
                pairs = itertools.zip_longest(*map(jax.tree.leaves, (began_on, asked)))
                if not all(itertools.starmap(np.array_equal, pairs)):
                    self.data = Data(training, began_on)
        self.start = training.start(self.data)
        self.saved_step = int(self.start.state.step) if self.start.state else 0
        if folder or training.continued:
            self.record = same_run.training_record(training, self.data, asked, self.start)
        self.was_there = bool(folder and run_folder.holds_run(folder))
        if folder:
            self.scores_record = same_run.scores_record(training, self.data)
        if folder and self.was_there:
            same_run.require_same_run(folder, self.record, training.recorded)
            self.is_finished = same_run.has_scores(folder, self.scores_record, training.recorded)
            saved = checkpoints.saved_step(folder)
            if self.is_finished and not saved:
                raise WithoutWeightsError(
                    f"the run in {folder} is finished, but its checkpoint is gone; delete its "
                    f"{run_folder.OUTCOME} to train it again"
                )
            self.saved_step = saved or self.saved_step
        elif training.continued:
            same_run.require_continuable(training.continued, self.record, training.recorded)

    def open(self, resources: ExitStack) -> Learner:
        """Return it ready for the loop. A finished run is only read."""
        training, folder, tracker = self.training, self.folder, Tracker()
        writes_in = None if self.is_finished else folder
        if writes_in:
            resources.enter_context(run_folder.locked(writes_in))
            if not run_folder.holds_run(writes_in):
                about = {"overrides": list(training.overrides), "inherited": self.start.layers}
                origin, clock = stored.known_origin(self.data.head), self.data.clock
                run_folder.begin(writes_in, training.recorded, origin, clock, self.record, about)
            elif not self.was_there:  # another process has begun it meanwhile
                same_run.require_same_run(writes_in, self.record, training.recorded)
            self.is_finished = same_run.has_scores(writes_in, self.scores_record, training.recorded)
        if writes_in and not self.is_finished:
            run_id = run_folder.go_on(writes_in)
            logging_to = tracking(writes_in, run_id, training.wandb, training.recorded)
            tracker = resources.enter_context(logging_to)
            where = jax.device_count(), jax.default_backend()
            log.info("Training in %s on %d %s device(s)", writes_in, *where)
        first = self.data.starter.first(self.trainer, folder, self.start)
        own = run_folder.read_history(folder) if folder else []
        tracker.rewind(int(first.latest.step), own or self.start.rows)
        saver = resources.enter_context(checkpoints.Saver(writes_in))
        listening = list(training.callbacks)
        if tracker.shows_pictures:
            simulator, steps = self.data.tasks[0].simulator, self.trainer.settings.steps
            listening.append(MapPictures(tracker, self.data.head, simulator, steps))

        def validated(variables: Variables, row: dict[str, float]) -> bool:
            if not listening or not devices.is_first_host():
                return False
            return call_back(listening, self.as_run(variables, [*tracker.rows, row]), row)

        self.learner = Learner(self.trainer, first, saver, tracker, validated)
        return self.learner

    def as_run(self, variables: Variables, rows: Sequence[Any]) -> Run:
        parts = (self.trainer.estimator, variables, self.data.head, self.data.clock, tuple(rows))
        return Run.of(*parts, seed=self.trainer.seed, inherited=self.start.layers)

    def end_steps(self) -> None:
        """Take the run from the loop, once it is saved, and say why it has ended."""
        learner, (latest, best, progress, is_interrupted) = self.learner, self.learner.last
        learner.saver.wait()
        if learner.error:
            raise learner.error
        self.run = replace(
            self.as_run(jax.device_put(best), learner.tracker.rows), folder=self.folder
        )
        if not self.folder:
            return
        if self.is_finished:
            log.info("This run is finished. See %s", self.folder / "report.html")
            self.run = replace(self.run, outcome=run_folder.read_outcome(self.folder) or {})
        elif is_interrupted:
            log.info("Told to stop: step %d is saved, and the same command resumes", latest.step)
        elif progress.stopped_by_callback:
            log.info("A callback ended the run at step %d", latest.step)
        elif latest.step < self.trainer.settings.steps:
            log.info("Stopped early: the validation loss was lowest at step %d", progress.best_step)


def _stacks(members: list[_Member], job: Job) -> list[list[_Member]]:
    """Return them in as few equal stacks as fit, with those of one seed together."""
    first, wanted = members[0], min(len(members), MOST_STACKED)
    data, max_gb = first.data, first.training.config["max_gb"] or job.max_gb
    if len(members) == 1:
        mesh = devices.data_mesh(first.trainer.settings.batch_size)
        first.trainer = replace(first.trainer, mesh=mesh)
    data.clock  # noqa: B018  # which checks the output before anything else traces it
    if devices.largest_on_any_host(first.is_finished):
        return [[member] for member in members]
    data.rehearse(first.trainer, saves=any(x.folder for x in members))
    each = -(-wanted // jax.device_count())
    size = min(
        jobs_that_fit(first.trainer, data.tasks[0], each, max_gb) * jax.device_count(), wanted
    )
    ordered = sorted(members, key=lambda x: x.trainer.seed)
    size = -(-len(members) // -(-len(members) // size))
    return [ordered[start : start + size] for start in range(0, len(members), size)]


def _train(members: list[_Member], job: Job, progress: bool) -> None:
    data, settings = members[0].data, members[0].trainer.settings
    with ExitStack() as everything:
        held = {id(x): everything.enter_context(ExitStack()) for x in members}
        for member in members:
            with _failing(member):
                member.open(held[id(member)])
        active = [x for x in _well(members) if x.learner.is_active]
        for alike in _grouped(active, lambda x: int(x.learner.last.latest.step)):
            if len(alike) > 1:
                log.info("Training %d jobs together", len(alike))
            trace = alike[0].folder / "profile" if settings.profile and alike[0].folder else None
            shown, learners = progress and devices.is_first_host(), [x.learner for x in alike]
            fit(learners, data.to_learn_from(), job.must_stop, shown, trace)
        for member in _well(members):
            with _failing(member):
                member.end_steps()

        unscored = [x for x in _well(members) if x.folder and not x.is_finished]
        if unscored := [x for x in unscored if not x.learner.last.interrupted]:
            log.info(
                "Trained in %.0f s; scoring", sum(x.learner.last.progress.seconds for x in unscored)
            )
            runs: Any = [member.run for member in unscored]
            with job.saved():
                scores = stored.closing_scores(runs, data, settings.test_samples)
                for member, run, scored in zip(unscored, runs, scores, strict=True):
                    with _failing(member):
                        run_folder.write_record(run.folder, "scores", member.scores_record)
                        rest = (member.learner.last, scored, member.learner.tracker)
                        member.run = stored.conclude(member.training, data, run, *rest)
        for member in members:
            with _failing(member), held[id(member)]:
                if member.error:
                    raise member.error  # through its log, which then ends as failed


@contextmanager
def _failing(*members: _Member) -> Iterator[None]:
    """An error in the block ends these jobs, and no others."""
    try:
        yield
    except Exception as error:  # a user's code may fail in any way
        for member in members:
            if not (member.run and member.run.outcome):
                member.error = member.error or error


def _well(members: Iterable[_Member]) -> list[_Member]:
    return [member for member in members if not member.error]


def _grouped(items: Iterable[Any], key: Any) -> list[list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())
