"""The closing scores of stored runs, their reports and their outcomes."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from esi_jax.api.same_run import other_simulator
from esi_jax.api.setting_up import Data, Training
from esi_jax.evaluation.contenders import Contender
from esi_jax.evaluation.scoring import Scored, score_methods
from esi_jax.head import Head
from esi_jax.head.model import Origin, origin_of
from esi_jax.methods import open_method
from esi_jax.runs import folder as run_folder
from esi_jax.runs.checkpoints import Checkpoint
from esi_jax.runs.run import Run
from esi_jax.simulate import Stream
from esi_jax.support.errors import InputError
from esi_jax.support.files import fingerprint, write_json
from esi_jax.support.specs import Config
from esi_jax.training.tracking import Tracker

log = logging.getLogger(__name__)
RUN_METRICS = ("rmse", "auc", "sd", "dle", "r2", "peak_error")
_OF_TRAINING_ALONE = (
    *("model", "loss", "optimizer", "train", "seed", "init_from", "init_layers", "continue_from"),
    *("extra_heads", "out", "imports", "wandb", "hosts", "callbacks", "test_simulator"),
    "fit_simulator",
)
SCORING_SEED = 0  # not the run's own, so that all jobs of a sweep meet the same samples


def known_origin(head: Head) -> Origin:
    if (origin := origin_of(head)) is None:
        raise InputError("out= needs a head as make_head returns it, with its channels and sources")
    return origin


def closing_scores(runs: Sequence[Run], data: Data, samples: int) -> list[tuple[Scored, Scored]]:
    """Return each run's scores on test samples, beside sLORETA's, and on validation samples."""
    head = known_origin(data.head).head()
    own = {str(n): Contender.of(open_method(run), head) for n, run in enumerate(runs)}
    baseline = {"sloreta": Contender.of(open_method("sloreta"), head)}
    shared = (data.test.simulator, data.test.head, SCORING_SEED, samples, RUN_METRICS)
    tested = score_methods(own | baseline, *shared)
    validated = score_methods(own, *shared, Stream.VALIDATION)
    return [
        (tested.of({"model": n, "sloreta": "sloreta"}), validated.of({"validation": n}))
        for n in own
    ]


def conclude(
    training: Training,
    data: Data,
    run: Run,
    last: Checkpoint,
    scored: tuple[Scored, Scored],
    tracker: Tracker,
) -> Run:
    """Write the scores, the report and last of all the outcome, and return the run with that.

    A score is `None` if no sample has a known source.
    """
    from esi_jax.report.pages import run_report  # Matplotlib is slow to import

    folder, config, origin = Path(run.folder or ""), training.recorded, known_origin(data.head)
    scores = {
        who: {name: _mean(values) for name, values in row.items()}
        for who, row in (scored[0].scores | scored[1].scores).items()
    }
    write_json(folder / run_folder.SCORES, scores)
    maps = run_report(folder, config, origin.whitened.model.space, run, scored[0], origin.notes)
    step, settings = int(last.latest.step), training.trainer.settings
    outcome: Config = {
        "validation_rmse": scores["validation"]["rmse"],
        "validation_loss": last.progress.best_loss,
        "steps": step,
        "best_step": last.progress.best_step,
        "samples_seen": step * settings.batch_size,
        "training_seconds": round(last.progress.seconds, 1),
        "test_samples": settings.test_samples,
        "test_set": _test_set(config, data.head),
        "test_simulator": other_simulator(config),
    }
    tracker.summarise(scores | {"outcome": outcome})
    tracker.show("maps", maps, step)
    write_json(folder / run_folder.OUTCOME, outcome)
    rmse = scores["model"]["rmse"], scores["sloreta"]["rmse"]
    said = "No sample has a known source"
    said = said if None in rmse else "RMSE {:.3f}, sLORETA's {:.3f}".format(*rmse)
    log.info("%s. See %s", said, folder / "report.html")
    return replace(run, outcome=outcome)


def _mean(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else None


def _test_set(config: Config, head: Head) -> str:
    """Return a hash that the runs of a sweep share if they are scored on the same samples."""
    about = {key: x for key, x in config.items() if key not in _OF_TRAINING_ALONE}
    about["simulator"] = config["test_simulator"] or config["simulator"]
    about |= {"head": fingerprint(head.lead_field)} if "stored" in config["head"] else {}
    return fingerprint(json.dumps([about, config["train"]["test_samples"]], sort_keys=True))
