"""What the loop keeps for one job: its log, its best weights and its checkpoints."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from esi_jax.models.base import Variables
from esi_jax.runs.checkpoints import Checkpoint, Saver
from esi_jax.support.errors import DivergenceError
from esi_jax.training import devices
from esi_jax.training.dispatch import Row
from esi_jax.training.step import Measures, Trainer, TrainState
from esi_jax.training.tracking import Tracker

LOG_EVERY = 10


class Learner:
    """One job of the loop.

    Attributes:
        last: Where it stands, as of the latest pause.
        validated: Gets the variables and the row of each validation, to which it may add. If it
            returns true, the job is finished.
        error: What has ended it, if anything has.
    """

    def __init__(
        self,
        trainer: Trainer,
        last: Checkpoint,
        saver: Saver,
        tracker: Tracker,
        validated: Callable[[Variables, Row], bool],
    ) -> None:
        self.trainer, self.last, self.saver, self.tracker = trainer, last, saver, tracker
        self.validated = validated
        self.error: Exception | None = None
        self._unlogged: list[Measures] = []

    @property
    def is_active(self) -> bool:
        settings, progress = self.trainer.settings, self.last.progress
        is_stale = progress.validations_since_best >= (settings.patience or math.inf)
        is_over = self.last.latest.step >= settings.steps or progress.stopped_by_callback
        return not (self.error or self.last.interrupted or is_stale or is_over)

    def note(self, step: int, measured: Float[np.ndarray, "steps measures"], pauses: bool) -> None:
        """Take the measures of the steps up to `step`. If it `pauses` there, that logs them."""
        self._unlogged += [Measures(*row) for row in measured.tolist()]
        if step == len(measured):
            _require_finite_start(self._unlogged[0])
        self._require_finite(measured[:, 0], step)
        if not pauses and (step % LOG_EVERY == 0 or len(self._unlogged) >= LOG_EVERY):
            self._log(self._row(step))

    def pause(
        self, state: TrainState, scores: Row | None, seconds: float, saves: bool, stops: bool
    ) -> None:
        """Take the state, with the `scores` of any validation and the time since the last pause."""
        step, (_, best, progress, _) = int(state.step), self.last
        self.saver.wait()
        row = self._row(step) | (scores or {})
        self._require_finite([state.variables["params"], row.get("validation_loss", 0)], step)
        variables = devices.to_host(self.trainer.variables_to_use(state))
        if scores:
            progress = progress.after_validation(scores["validation_loss"], step)
            is_ended = devices.largest_on_any_host(self.validated(variables, row))
            progress = progress._replace(stopped_by_callback=bool(is_ended))
        self._log(row)
        best = variables if progress.best_step in (0, step) else best
        progress = progress._replace(seconds=progress.seconds + seconds)
        self.last = Checkpoint(state, best, progress, stops)
        if saves or not self.is_active:
            self.saver.save(self.last)

    def _row(self, step: int) -> Row:
        means = Measures(*np.mean(self._unlogged, 0).tolist())
        latest = means._replace(learning_rate=self._unlogged[-1].learning_rate)
        return {"step": step} | latest._asdict()

    def _log(self, row: Row) -> None:
        self.tracker.log({name: value for name, value in row.items() if math.isfinite(value)})
        self._unlogged.clear()

    def _require_finite(self, tree: Any, step: int) -> None:
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
            saved = self.saver.wait()
            kept = (
                f"the checkpoint of step {saved} is kept" if saved else "no checkpoint was written"
            )
            raise DivergenceError(
                f"training diverged at step {step} ({kept}); lower optimizer.learning_rate or set "
                "optimizer.clip_norm"
            )


def _require_finite_start(first: Measures) -> None:
    if not math.isfinite(first.loss):
        raise DivergenceError(
            "the loss is not finite at the first step, before any update; look in the loss, the "
            "network and the simulator for a logarithm of zero or a division by it"
        )
    if not (math.isfinite(first.gradient_norm) or math.isfinite(first.update_norm)):
        raise DivergenceError(
            "the gradient is not finite at the first step, before any update; look in the loss and "
            "the network for a square root or a norm of zero"
        )
