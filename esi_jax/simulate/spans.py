"""A simulator's setting is one number, or `[low, high]` to draw uniformly for each source."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.support.errors import require, require_count, require_number

Span = int | float | Sequence[int | float]


def bounds(span: Span) -> tuple[int | float, int | float]:
    return (span[0], span[-1]) if isinstance(span, Sequence) else (span, span)


def require_span(name: str, span: object, low: float = 0.0, high: float = math.inf) -> None:
    ends: list = list(span) if isinstance(span, list | tuple) else [span, span]
    require(len(ends) == 2, f"{name} must be a number or [low,high], got {span!r}")
    for end in ends:
        require_number(name, end, low, high)
    require(ends[0] <= ends[1], f"{name} must list its lower end first, got {span!r}")


def require_whole_span(name: str, span: Span, minimum: int) -> None:
    require_span(name, span, float(minimum))
    for end in bounds(span):
        require_count(name, end, minimum)


def uniform(key: PRNGKeyArray, span: Span, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    low, high = bounds(span)
    if low == high:  # every random draw adds to the compile time
        return jnp.full(shape, float(low))
    return low + (high - low) * jax.random.uniform(key, shape)


def log_uniform(key: PRNGKeyArray, span: Span) -> Float[Array, ""]:
    """Return a number whose logarithm is uniform between those of the span's ends."""
    low, high = bounds(span)
    return low * (high / low) ** jax.random.uniform(key)


def whole(key: PRNGKeyArray, span: Span, shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
    """Whole numbers, with both ends included."""
    low, high = bounds(span)
    if low == high:
        return jnp.full(shape, low)
    return jnp.minimum(uniform(key, (low, high + 1), shape).astype(int), high)
