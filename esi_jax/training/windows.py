"""A few instants of each simulation, for networks that need no more to learn from."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.models.base import Sensors
from esi_jax.simulate import Mixture, Sample, Simulator


def without_white_noise(simulator: Any) -> Simulator | Mixture | None:
    """Return the simulator with its noise left to `crop`, or `None` unless that is plain white.

    Most of a long simulation's cost is noise at instants that are then cut off.
    """
    if isinstance(simulator, Mixture):
        parts: Any = {name: without_white_noise(part) for name, part in simulator.parts.items()}
        return replace(simulator, parts=parts) if all(parts.values()) else None
    is_plain = type(simulator) is Simulator and simulator.noise.is_white and not simulator.baseline
    return replace(simulator, owes_noise=True) if is_plain else None


def owed_noise(sample: Sample) -> Float[Array, "batch 1 1"]:
    """Return the standard deviation of the white noise that such a simulator has left out."""
    present = ((sample.sensors - sample.clean) ** 2).mean((1, 2))
    return jnp.sqrt(jnp.maximum(sample.noise_level**2 - present, 0))[:, None, None]


def crop(
    key: PRNGKeyArray,
    sample: Sample,
    instants: int,
    context: int,
    noise: Float[Array, "batch 1 1"] | None,
) -> tuple[Sensors, Sample]:
    """Keep `instants` consecutive samples of each recording, more often where it is active.

    The network's input has `context` more at each end, reflected at the recording's own ends, and
    white noise of the standard deviation `noise`.
    """
    n_times = sample.clean.shape[2]
    strength = jnp.linalg.norm(sample.clean, axis=1)
    centres = jax.random.categorical(
        key, jnp.log(strength + 0.1 * strength.mean(1, keepdims=True) + 1e-30)
    )
    starts = jnp.clip(centres - instants // 2, 0, n_times - instants)[:, None]
    reflected = jnp.pad(jnp.arange(n_times), context, mode="reflect")
    kept, seen = (
        starts + jnp.arange(instants),
        reflected[starts + jnp.arange(instants + 2 * context)],
    )

    def cut(values: Float[Array, "batch rows times"], times: Int[Array, "batch fewer"]) -> Array:
        return jnp.take_along_axis(values, times[:, None], axis=2)

    inputs = cut(sample.sensors, seen)
    if noise is not None:
        draws = jax.random.normal(jax.random.fold_in(key, 1), inputs.shape)
        inputs += noise * cut(draws, seen - seen.min(1, keepdims=True))
    return inputs, sample._replace(
        sensors=inputs[..., context : context + instants],
        clean=cut(sample.clean, kept),
        sources=cut(sample.sources, kept),
    )
