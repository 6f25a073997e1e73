"""The wide one-dimensional CNN of Reynaud et al. 2024 (doi 10.3389/fnins.2024.1444935)."""

import flax.linen as nn
import jax.numpy as jnp

from esi_jax.errors import require_count
from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources
from esi_jax.models.layers import sliding_windows


class CNN1D(Network):
    """`filters` convolutions over all channels and `temporal_kernel` samples, ReLU, a read-out.

    There are no biases, as the paper's parameter count implies.
    """

    filters: int
    temporal_kernel: int

    @nn.nowrap
    def check(self) -> None:
        require_count("model.filters", self.filters)
        require_count("model.temporal_kernel", self.temporal_kernel)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        taps = self.temporal_kernel
        x = jnp.pad(sensors.mT, ((0, 0), ((taps - 1) // 2, taps // 2), (0, 0)))
        x = nn.relu(nn.Dense(self.filters, use_bias=False)(sliding_windows(x, taps)))
        return nn.Dense(head.n_sources, use_bias=False)(x).mT
