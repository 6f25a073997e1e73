"""The small networks that correct LeadNet's inference, as plain weights."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from esi_jax.support.arrays import Array, namespace


def new_perceptron(key: Array, inputs: int, outputs: int, hidden: int) -> dict[str, Array]:
    first, second = jax.random.split(key)
    init = nn.initializers.lecun_normal(in_axis=1, out_axis=0)
    return {
        "first": init(first, (hidden, inputs)),
        "first_bias": jnp.zeros((hidden, 1)),
        "second": init(second, (hidden, hidden)),
        "second_bias": jnp.zeros((hidden, 1)),
        "last": jnp.zeros((outputs, hidden)),
        "last_bias": jnp.zeros((outputs, 1)),
    }


def perceptron(weights: dict[str, Array], features: Array, context: Array | float = 0.0) -> Array:
    """Features run down the rows; each column, if there are several, is one source."""
    xp = namespace(features, weights)
    x = xp.stop_gradient(features).reshape(len(features), -1)
    x = xp.relu(weights["first"] @ x + weights["first_bias"] + context)
    x += xp.relu(weights["second"] @ x + weights["second_bias"])
    return (weights["last"] @ x + weights["last_bias"]).reshape(-1, *features.shape[1:])
