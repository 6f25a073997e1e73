"""An order of the sources in which a convolution along the index is one in space."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def spatial_places(positions: Float[Array, "sources 3"]) -> Int[Array, "sources"]:
    """Each source's place among the leaves of a tree that keeps halving the longest extent."""
    count = len(positions)

    def halve(level: Array, places: Array) -> Array:
        groups = (places * (2.0**level / count)).astype(int)
        extents = jax.ops.segment_max(positions, groups, count)
        extents -= jax.ops.segment_min(positions, groups, count)
        along = positions[jnp.arange(count), extents.argmax(1)[groups]]
        return jnp.argsort(jnp.lexsort((along, groups)))

    return jax.lax.fori_loop(0, (count - 1).bit_length(), halve, jnp.arange(count))


@jax.custom_vjp
def reordered(
    values: Float[Array, "batch sources features"], places: Int[Array, "sources"]
) -> Float[Array, "batch sources features"]:
    """`values[:, places]` for a permutation. Its gradient is a gather too, not a slow scatter."""
    return values[:, places]


reordered.defvjp(
    lambda values, places: (values[:, places], places),
    lambda places, slope: (slope[:, jnp.argsort(places)], None),
)
