"""Take up an Optuna search that is kept in a database, where it left off.

Hydra's sweeper would number its jobs from 0 again, and add `n_trials` more to those that it finds.
"""

import warnings
from typing import Any

from omegaconf import OmegaConf

from esi_jax.support.errors import InputError, one_line

REPEATED = "esi-jax: trials cut short and repeated"


def continuation(sweeper: Any) -> list[str]:
    """The overrides that go on with a stored study. Trials that were cut short come first."""
    if not isinstance(sweeper.get("storage"), str):
        return []
    import optuna
    from optuna.trial import TrialState

    try:
        optuna.storages.RDBStorage(sweeper.storage)
    except Exception as error:  # each database's driver has errors of its own
        raise InputError(f"cannot open hydra.sweeper.storage: {one_line(error)}") from error
    try:
        study = optuna.load_study(study_name=sweeper.study_name, storage=sweeper.storage)
    except KeyError:
        return []
    repeated = study.user_attrs.get(REPEATED, 0)
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        for trial in study.get_trials(states=(TrialState.RUNNING,)):
            study.tell(trial.number, state=TrialState.FAIL)
            study.enqueue_trial(trial.params)
            study.set_user_attr(REPEATED, repeated := repeated + 1)
    done = sum(trial.state.is_finished() for trial in study.trials) - repeated
    OmegaConf.register_new_resolver("esi_jax_sum", lambda a, b: a + b, replace=True)
    overrides = [
        f"hydra.sweeper.n_trials={max(sweeper.n_trials - done, 0)}",
        f"hydra.sweep.subdir='${{esi_jax_sum:${{hydra.job.num}},{done}}}'",
    ]
    if (seed := sweeper.sampler.get("seed")) is not None:  # or it would propose the same again
        overrides.append(f"hydra.sweeper.sampler.seed={seed + len(study.trials)}")
    return overrides
