"""The edge-sparse basis network, re-implemented from its description in DST-CedNet (§I, §III)."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp

from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources, root_mean_square
from esi_jax.support.errors import require_counts, require_number


class ESBN(Network):
    """Dense layers turn each instant into the weights of a Gaussian around every source.

    Only an outline was at hand, so the depth and widths are this project's choice.

    Attributes:
        hidden: Units of each dense layer.
        basis_mm: The Gaussians' σ, along the mesh.
    """

    hidden: Sequence[int] = (512, 512, 512)
    basis_mm: int | float = 6
    dropout: int | float = 0.1

    @nn.nowrap
    def check(self) -> None:
        require_counts("model.hidden", self.hidden)
        require_number("model.basis_mm", self.basis_mm, 0.1)
        require_number("model.dropout", self.dropout, 0, 0.99)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        scale = root_mean_square(sensors, axis=1)
        x = (sensors / scale).mT
        for units in self.hidden:
            x = self.drop(nn.relu(nn.Dense(units)(x)), self.dropout)
        shape = (head.n_columns, self.hidden[-1])
        read_out = self.param("read_out", nn.initializers.normal(1e-3), shape)
        # Smoothing the read-out equals smoothing every output, and is done once for a batch.
        gaussians = jnp.exp(-0.5 * (head.nearest_mm / self.basis_mm) ** 2)
        smoothed = (gaussians[..., None] * read_out.reshape(head.n_sources, -1)[head.nearest]).sum(
            1
        )
        return smoothed.reshape(shape) @ x.mT * scale
