"""Mistakes in a study, found before its first job starts."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from esi_jax.api import recipes
from esi_jax.api.evaluating import shared_head
from esi_jax.api.simulators import as_simulator, prepared
from esi_jax.commands import evaluate, objects, train
from esi_jax.commands.studies.plan import OWN_HEAD, Training
from esi_jax.evaluation.levels import at_level
from esi_jax.evaluation.scoring import require_usable_metrics
from esi_jax.head import Head
from esi_jax.methods import open_method
from esi_jax.metrics.registry import listed_metrics
from esi_jax.runs.estimator import Estimator
from esi_jax.support.errors import InputError, one_line, require
from esi_jax.support.specs import Config, call, instantiate
from esi_jax.training.rehearsal import checked_output
from esi_jax.training.tracking import WandB


@contextmanager
def naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {one_line(error)}") from error


def check_trainings(trainings: Sequence[Training]) -> dict[str, Head]:
    """Gives the head of each network that works on its own alone."""
    heads: dict[str, Head] = {}
    built: dict[str, Head] = {}
    for variant, config in {one.variant: one.config for one in trainings}.items():
        with naming(f"network {variant!r}"):
            parts = train.learning_parts(config)
            call(WandB, **config["wandb"])
            network = recipes.recipe_for(parts["network"])[0]
            estimator = Estimator(network, recipes.as_loss(parts["loss"], network))
            recipes.as_optimizer(parts["optimizer"], parts["steps"])
            simulator = as_simulator(instantiate(config["simulator"]))
            if config["recording"] is not None:
                continue
            name = json.dumps([config[key] for key in ("head", *OWN_HEAD)])
            head = built[name] = built.get(name) or objects.head(config, ())
            if not estimator.is_ours:
                checked_output(estimator, head.bare(), prepared(simulator, head))
            heads |= {} if network.any_head else {variant: head}
    for one in trainings:
        one.work.is_done()  # which refuses a folder that holds another run
    return heads


def check_test(test: Config, solvers: Sequence[str], heads: Mapping[str, Head]) -> None:
    """`heads` are those of the networks that are still to be trained."""
    require((test["vary"] is None) == (not test["levels"]), "vary= and levels=[...] go together")
    simulator = as_simulator(instantiate(test["simulator"]))
    for level in test["levels"]:
        at_level(simulator, test["vary"], level)
    options = test["options"]
    opened = {name: open_method(name, options.get(name)) for name in solvers}
    if heads := {**heads, **{name: x.head for name, x in opened.items() if x.head}}:
        shared_head(heads)
    metrics = listed_metrics(test["metrics"])
    if any(map(callable, metrics)):
        head = next(iter(heads.values()), None) or evaluate.head_for(test, opened)
        require_usable_metrics(metrics, prepared(simulator, head), head.bare())
