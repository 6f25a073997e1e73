"""The two ends of every scale: the truth itself, and a map of random numbers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from esi_jax.head import Head
from esi_jax.methods.record import Method
from esi_jax.support.errors import InputError
from esi_jax.support.keywords import require_known


def _chance(head: Head) -> Callable[[jax.Array], jax.Array]:
    def solve(sensors: jax.Array) -> jax.Array:
        # Any digits of the data serve as a seed, so that each recording gets another map.
        seed = (jnp.abs(sensors).mean() * 1e5 % 2**24).astype(int)
        return jax.random.normal(jax.random.key(seed), (head.n_columns, sensors.shape[1]))

    return solve


def _oracle(head: Head) -> Any:
    raise InputError("oracle is the truth itself, so it needs data whose sources are known")


def chance(options: Any) -> Method:
    require_known(options, [], "chance")
    return Method("chance", _chance, "random numbers", unit="arbitrary")


def oracle(options: Any) -> Method:
    require_known(options, [], "oracle")
    return Method("oracle", _oracle, "the true sources", is_truth=True)
