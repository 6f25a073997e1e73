"""Trace all that a run will do with a user's parts, before its first step and without compiling."""

import contextlib
import functools
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esi_jax.head import Head
from esi_jax.head.sites import Kind
from esi_jax.runs import checkpoints
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import draw_batch
from esi_jax.support.errors import InputError, one_line, require
from esi_jax.support.estimates import sources_of
from esi_jax.support.own_code import is_library
from esi_jax.support.trees import with_keys_like
from esi_jax.training import validation
from esi_jax.training.batches import Task
from esi_jax.training.step import Trainer

BATCH = 3


@contextlib.contextmanager
def naming_the_cause(stage: str) -> Iterator[None]:
    """Turn any failure into one line that names the stage, the error and the user's own line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a user's code may fail in any way
        frames = traceback.extract_tb(error.__traceback__)
        own = [x for x in frames if not is_library(Path(x.filename))]
        where = f" at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
        cause = f"{type(error).__name__}{where}: {one_line(error)[:300]}"
        raise InputError(f"{stage} cannot work ({cause})") from error


def checked_output(estimator: Estimator, head: Head, simulator: Any) -> Any:
    """Return the shapes of the network's output, having refused any that nothing could use."""
    name, key = type(estimator.network).__name__, jax.random.key(0)

    def trace(variables: Any, head: Head) -> Any:
        sample = draw_batch(simulator, key, jnp.arange(BATCH), head)
        head = estimator.seen(head)
        inputs = (estimator.padded(sample.sensors), estimator.network.prepare(head), False)
        output = estimator.apply(variables, key, *inputs)
        if estimator.network.output == "sources":
            _require_shapes(
                name, output, (BATCH, head.n_columns, simulator.n_times), head.n_sources
            )
        with naming_the_cause("the loss"):
            got = jnp.shape(estimator.losses(variables, key, output, sample, head, False))
        require(
            got in ((), (BATCH,)), f"the loss must give one value a sample, not {got} for {BATCH}"
        )
        return output

    with naming_the_cause(f"calling {name}"):
        variables = estimator.variable_shapes(head, simulator.n_times)
        require(variables.get("params"), f"{name} has no weights to train")
        return jax.eval_shape(trace, variables, head)


def _require_shapes(name: str, output: Any, wanted: tuple[int, ...], n_sources: int) -> None:
    is_named = hasattr(output, "_fields") and hasattr(output, "sources")
    sources = output.sources if is_named else output
    got = getattr(sources, "shape", type(sources).__name__)
    require(
        got == wanted,
        f"{name} must return batch × sources × times, here {wanted}, or a named tuple with such "
        f"`sources`; not {got}",
    )
    require(not jnp.iscomplexobj(sources), f"{name} returns complex sources; take their real part")
    for field, value in output._asdict().items() if is_named else []:
        for shape in map(jnp.shape, jax.tree.leaves(value)):
            require(
                field != "spread" or shape == wanted,
                f"the spread of {name} must have the shape of its sources, {wanted}, not {shape}",
            )
            is_intensity = shape[:2] == (BATCH, n_sources) and len(shape) <= 3
            require(
                field != "intensity" or (is_intensity and np.prod(shape[2:]) < len(Kind)),
                f"the intensity of {name} must be batch × sources, here {(BATCH, n_sources)}, or "
                f"have up to {len(Kind) - 1} kinds along a third axis; not {shape}",
            )
            require(
                shape[:1] in ((), (BATCH,)),
                f"the {field} of {name}'s output must be one number, or start with the batch's "
                f"axis; its shape is {shape} for a batch of {BATCH}",
            )


def rehearse(trainer: Trainer, tasks: Sequence[Task], saves: bool) -> None:
    """Refuse a step, a validation, a prediction or a checkpoint that cannot work."""
    head, simulator = tasks[0]
    with naming_the_cause("the optimiser's start"):
        state = jax.eval_shape(lambda h: trainer.initial_state(h, simulator.n_times), head)
    for task in tasks:
        with naming_the_cause("a training step"):
            after, _ = jax.eval_shape(
                functools.partial(trainer.step, task.simulator), state, task.head
            )
        require(
            jax.tree.map(jnp.shape, after) == jax.tree.map(jnp.shape, state),
            "the optimiser changes the shape of its state or of the weights in a step",
        )
    with naming_the_cause("a validation"):
        variables = jax.eval_shape(trainer.variables_to_use, state)
        batch = jax.eval_shape(lambda h: validation.held_out(trainer, Task(h, simulator), 0), head)
        validate = functools.partial(validation.validate, trainer, sfreq=simulator.sfreq)
        jax.eval_shape(validate, state, batch, 0)
    require_prediction(trainer.estimator, variables, tasks[0])
    if saves:
        with naming_the_cause("saving a checkpoint"), tempfile.TemporaryDirectory() as scratch:
            _save_and_restore(state, Path(scratch))


def require_prediction(estimator: Estimator, variables: Any, task: Task) -> None:
    """Refuse a network that fails on one recording, with only what a method may know of a head."""

    def predict(variables: Any, head: Head) -> Any:
        sensors = jnp.ones((head.n_channels, task.simulator.n_times))
        return sources_of(estimator.solver(variables, estimator.seen(head).as_known())(sensors))

    with naming_the_cause("a prediction, on one recording and without the true heads,"):
        jax.eval_shape(predict, variables, task.head)


def _save_and_restore(shapes: Any, folder: Path) -> None:
    # At most one value of each array, since only the tree and the types can fail.
    tiny = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.minimum(x.shape, 1).astype(int).tolist(), x.dtype), shapes
    )
    state = with_keys_like(checkpoints.zeros_like(tiny), tiny)
    with checkpoints.Saver(folder) as saver:
        saver.save(checkpoints.Checkpoint(state, state.variables, checkpoints.Progress()))
    checkpoints.restore(folder, tiny)
