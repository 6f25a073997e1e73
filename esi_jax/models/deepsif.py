"""DeepSIF (Sun et al. 2022), as Reynaud et al. 2024 describe it."""

from typing import Any

import flax.linen as nn

from esi_jax.errors import require_count
from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources


class DeepSIF(Network):
    """Two residual blocks and a dense layer on each instant, then LSTMs with a unit per source."""

    hidden: int
    layers: int

    @nn.nowrap
    def check(self) -> None:
        require_count("model.hidden", self.hidden)
        require_count("model.layers", self.layers)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        x: Any = sensors.mT
        for units, widens in ((head.n_channels, False), (self.hidden, True)):
            skip = nn.Dense(units)(x) if widens else x
            x = nn.elu(skip + nn.Dense(units)(nn.elu(nn.Dense(units)(x))))
        x = nn.Dense(self.hidden)(x)
        # The default orthogonal start needs a QR of sources × sources for every gate.
        recurrent_init = nn.initializers.glorot_uniform()
        for _ in range(self.layers):
            x = nn.RNN(nn.OptimizedLSTMCell(head.n_sources, recurrent_kernel_init=recurrent_init))(
                x
            )
        return x.mT
