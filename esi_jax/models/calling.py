"""Call any Flax module with the random streams and the mutable collections that it needs."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.errors import InvalidRngError
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import PRNGKeyArray

from esi_jax.models.base import Variables
from esi_jax.support.errors import require

Streams = dict[str, PRNGKeyArray]
# Behind Flax's bridge, an NNX block draws from `default`, which is otherwise a constant.
NOISE_STREAMS = ("dropout", "default")


def stream_keys(key: PRNGKeyArray, names: Sequence[str]) -> Streams:
    """Return an independent key for each stream. That of `dropout` is `key` itself."""
    return {
        name: key if name == "dropout" else jax.random.fold_in(key, zlib.crc32(name.encode()))
        for name in names
    }


def streams_used(call: Callable[[Streams], Any], offered: Sequence[str] = ()) -> list[str]:
    """Return the names of the random streams that `call(rngs)` draws from, by tracing it.

    With streams on offer, so are all others that a module asks about with `has_rng`.
    """
    drawn: set[str] = set()
    asked = set(offered)

    def listen(method: Any, arguments: Any, keywords: Any, context: Any) -> Any:
        module = context.module

        def noting(names: set[str], function: Any, name: str = "params") -> Any:
            names.add(name)
            return function(module, name)

        # A bound module lives for one call, so these do not outlast the trace.
        vars(module)["make_rng"] = functools.partial(noting, drawn, type(module).make_rng)
        if offered:
            vars(module)["has_rng"] = functools.partial(noting, asked, type(module).has_rng)
        return method(*arguments, **keywords)

    while True:
        given = drawn | asked
        try:
            with nn.intercept_methods(listen):
                jax.eval_shape(lambda: call(stream_keys(jax.random.key(0), [*given])))  # noqa: B023
        except InvalidRngError:
            if drawn | asked == given:
                raise
        if drawn | asked == given:
            return sorted(drawn)


@contextlib.contextmanager
def dropout_on() -> Iterator[None]:
    """Make every Flax layer that has a `deterministic` setting random, whatever it is told."""

    def force(method: Any, arguments: Any, keywords: Any, context: Any) -> Any:
        module = context.module
        if context.method_name == "__call__" and hasattr(module, "deterministic"):
            if module.deterministic is not None:
                vars(module)["deterministic"] = False
            elif "deterministic" in keywords:
                keywords = keywords | {"deterministic": False}
            elif isinstance(module, nn.Dropout):
                arguments = (arguments[0], False, *arguments[2:])
        return method(*arguments, **keywords)

    with nn.intercept_methods(force):
        yield


def state_names(variables: Variables) -> list[str]:
    """Return the collections that a module may write to: all but its weights."""
    return [name for name in variables if name != "params"]


def carried_state(variables: Variables, updated: Variables) -> Variables:
    """Return the collections for the next step: those that `updated` holds, less what was sown."""
    state = {}
    for name, collection in updated.items():
        old, new = (flatten_dict(x, keep_empty_nodes=True) for x in (variables[name], collection))
        kept = {
            path: _carried(f"{name}/{'/'.join(map(str, path))}", x, new[path])
            for path, x in old.items()
        }
        state[name] = unflatten_dict(kept) if kept else variables[name]
    return state


def _carried(name: str, old: Any, new: Any) -> Any:
    paths = [[path for path, _ in jax.tree.leaves_with_path(x)] for x in (old, new)]
    if paths[0] != paths[1]:  # `sow` appends at every call
        return old

    def like(before: Any, after: Any) -> Any:
        require(
            jnp.shape(before) == jnp.shape(after),
            f"the variable {name} has the shape {jnp.shape(before)} at first and "
            f"{jnp.shape(after)} after a step; a state must keep its shape, whatever the batch",
        )
        return after if jnp.result_type(after) == before.dtype else jnp.asarray(after, before.dtype)

    return jax.tree.map(like, old, new)


def cast_reals(tree: Any, dtype: str) -> Any:
    """Return the tree with its real floats in `dtype`. Complex and whole numbers keep theirs."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(jnp.result_type(x), jnp.floating) else x,
        jax.tree.map(jnp.asarray, tree),
    )
