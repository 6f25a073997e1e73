"""SIFNet, re-implemented from its description in DST-CedNet (§I, §III)."""

from collections.abc import Sequence
from typing import ClassVar

import flax.linen as nn
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.models.base import MOMENTUM, Network, Sensors
from esi_jax.support.errors import require, require_count, require_counts


class SIFNet(Network):
    """Residual blocks over time, pooled, then one logit of being active for each source.

    Only an outline was at hand, so the depth and widths are this project's choice. Its 3 × 3
    kernels become `temporal_kernel` samples across all channels, whose order means nothing.
    """

    output: ClassVar[str] = "logits"

    block_maps: Sequence[int] = (128, 256, 256)
    temporal_kernel: int = 3

    @nn.nowrap
    def check(self) -> None:
        require_counts("model.block_maps", self.block_maps)
        require_count("model.temporal_kernel", self.temporal_kernel)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Float[Array, "batch sources"]:
        def layer(x: Array, maps: int, taps: int, stride: int) -> Array:
            x = nn.Conv(maps, (taps,), stride, use_bias=False)(x)
            return nn.BatchNorm(not train, momentum=MOMENTUM)(x)

        x, taps = sensors.mT, self.temporal_kernel
        for maps in self.block_maps:
            inner = layer(nn.relu(layer(x, maps, taps, 2)), maps, taps, 1)
            x = nn.relu(inner + layer(x, maps, 1, 2))
        require(
            head.n_orientations == 1, "SIFNet gives no direction, so it needs fixed orientations"
        )
        return nn.Dense(head.n_sources)(x.mean(1))
