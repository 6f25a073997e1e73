"""Score a state on held-out batches, which are the same at every validation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.metrics import Case, score
from esi_jax.simulate import Sample, Stream
from esi_jax.support.estimates import sources_of
from esi_jax.training.batches import Batch, Task
from esi_jax.training.step import Trainer, TrainState

Scores = dict[str, Float[Array, ""]]


def held_out(trainer: Trainer, task: Task, number: Any) -> Batch:
    """Return the validation batch of this number."""
    return trainer.batches.draw(task, Stream.VALIDATION, number, _key(trainer, number))


def validate(
    trainer: Trainer, state: TrainState, batch: Batch, number: Int[Array, ""], sfreq: float
) -> Scores:
    """Return the loss, its terms and the metrics on that batch."""
    (sensors, sample, head), estimator = batch, trainer.estimator
    variables = trainer.variables_to_use(state)
    key = jax.random.fold_in(_key(trainer, number), 3)  # the batch has had the first three
    output = estimator.apply(variables, key, sensors, estimator.network.prepare(head), False)
    losses = functools.partial(estimator.losses, variables, key, output, sample, head, False)
    penalty = estimator.loss.penalty(variables["params"])
    terms = {name: x.mean() for name, x in losses("terms").items()}
    terms |= {"penalty": penalty} if isinstance(penalty, jax.Array) else {}
    row = {"loss": losses().mean() + penalty} | {f"loss_{name}": x for name, x in terms.items()}
    estimates = estimator.estimate(output, sample.sensors, head)
    if jnp.shape(sources_of(estimates)) == sample.sources.shape:  # not so for free dipoles
        row |= _metrics(estimates, sample, head, sfreq, trainer.settings.validation_metrics)
    return {f"validation_{name}": value for name, value in row.items()}


def _key(trainer: Trainer, number: Int[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(Stream.STEP.key(trainer.seed), 2**31 - 1 - number)


def _metrics(outputs: Any, samples: Sample, head: Head, sfreq: float, metrics: Any) -> Scores:
    """Return the means over those samples that hold a source."""

    def score_one(output: Any, sample: Sample) -> Scores:
        return score(Case(sources_of(output), sample, head, sfreq, output), metrics)

    axes = jax.tree.map(lambda x: 0 if jnp.ndim(x) else None, outputs)
    scores = jax.vmap(score_one, (axes, 0))(outputs, samples)
    has_source = (samples.sources != 0).any((1, 2))
    return {name: x.mean(where=has_source) for name, x in scores.items()}
