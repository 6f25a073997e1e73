"""Mistakes in a study, found before its first job starts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from esi_jax.api import setting_up
from esi_jax.api.evaluating import shared_head
from esi_jax.api.heads import head_of
from esi_jax.api.simulators import as_simulator, prepared
from esi_jax.commands import evaluate
from esi_jax.commands.studies.plan import OWN_HEAD, Training
from esi_jax.evaluation.levels import at_level
from esi_jax.evaluation.scoring import require_usable_metrics
from esi_jax.head import Head
from esi_jax.methods import open_method
from esi_jax.metrics.registry import listed_metrics
from esi_jax.support.errors import InputError, one_line, require
from esi_jax.support.specs import Config, instantiate
from esi_jax.training.rehearsal import checked_output


@contextmanager
def naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {one_line(error)}") from error


def check_trainings(trainings: Sequence[Training]) -> dict[str, Head]:
    """Refuse a faulty network, and return the head of each that works on its own head alone."""
    heads: dict[str, Head] = {}
    built: dict[str, Head] = {}
    for variant, config in {one.variant: one.config for one in trainings}.items():
        with naming(f"network {variant!r}"):
            one = setting_up.Training(config, None)
            estimator, simulator = one.trainer.estimator, one.simulator
            if config["recording"] is not None:
                continue
            name = json.dumps([config[key] for key in ("head", *OWN_HEAD)])
            head = built[name] = built.get(name) or head_of(config, ())
            if not estimator.is_ours:
                checked_output(estimator, head.bare(), prepared(simulator, head))
            heads |= {} if estimator.network.any_head else {variant: head}
    return heads


def check_test(
    test: Config, solvers: Sequence[str], heads: Mapping[str, Head], overrides: Sequence[str] = ()
) -> None:
    """`heads` are those of the networks that are still to be trained."""
    require((test["vary"] is None) == (not test["levels"]), "vary= and levels=[...] go together")
    simulator = as_simulator(instantiate(test["simulator"]))
    for level in test["levels"]:
        at_level(simulator, test["vary"], level)
    options = test["options"]
    opened = {name: open_method(name, options.get(name)) for name in solvers}
    if heads := {**heads, **{name: x.head for name, x in opened.items() if x.head}}:
        named = {"the test": evaluate.head_for(test, opened, overrides)} if overrides else {}
        shared_head(named | heads)
    metrics = listed_metrics(test["metrics"])
    if any(map(callable, metrics)):
        head = next(iter(heads.values()), None) or evaluate.head_for(test, opened)
        require_usable_metrics(metrics, prepared(simulator, head), head.bare())
