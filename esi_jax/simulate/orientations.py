"""Simulate on a head with free orientations: each sample fixes them in a random way of its own."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.pytree import TrueHeads

WAVES = 12
WAVE_NUMBER = 0.02  # per mm: a patch points one way, and sources 6 cm apart are unrelated


def with_random_orientations(
    key: PRNGKeyArray, head: Head
) -> tuple[Head, Float[Array, "sources 3"]]:
    """Return the head with one column for each source, and those columns' directions.

    The directions vary smoothly in space, and at any one place they are uniform on the sphere.
    """
    wave_key, phase_key, mix_key, head_key = jax.random.split(key, 4)
    waves = WAVE_NUMBER * jax.random.normal(wave_key, (3, WAVES))
    phases = 2 * jnp.pi * jax.random.uniform(phase_key, (WAVES,))
    mix = jax.random.normal(mix_key, (WAVES, 3))

    def directions(positions: Float[Array, "sources 3"]) -> Float[Array, "sources 3"]:
        vectors = jnp.sin(positions @ waves + phases) @ mix
        return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)

    def fixed(one: Head) -> Head:
        fields = one.lead_field.reshape(one.n_channels, -1, 3) * directions(one.positions)
        return one.replace(lead_field=fields.sum(2))  # type: ignore[attr-defined]

    truth, others = head.truth and fixed(head.truth), head.true_heads
    if truth and others is not None:
        number = jax.random.randint(head_key, (), 0, len(others.fields))
        fields = others.fields[number].reshape(-1, 3, head.n_channels)
        fields = (fields * directions(truth.positions)[..., None]).sum(1)
        others = TrueHeads(fields[None], others.positions[number][None], jnp.ones((1, len(fields))))
    known = fixed(head).replace(truth=truth, true_heads=others)  # type: ignore[attr-defined]
    return known, directions(head.positions)
