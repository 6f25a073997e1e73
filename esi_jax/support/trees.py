"""Trees of weights and states, in which JAX's random keys and empty arrays need care."""

from typing import Any

import jax
import jax.numpy as jnp


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def with_keys_as_data(tree: Any) -> Any:
    """Return the tree with each random key as its plain numbers, which NumPy can hold."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, tree)


def with_keys_like(tree: Any, like: Any) -> Any:
    """Return the tree with a random key again wherever `like` has one."""

    def wrap(data: Any, old: Any) -> Any:
        return jax.random.wrap_key_data(data, dtype=old.dtype) if is_key(old) else data

    return jax.tree.map(wrap, tree, like)
