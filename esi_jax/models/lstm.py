"""The LSTM of Hecker et al. 2022, as Reynaud et al. 2024 describe it."""

from typing import Any

import flax.linen as nn

from esi_jax.errors import require_count, require_number
from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources


class BiLSTM(Network):
    """`layers` bidirectional LSTMs of `units` a direction, then ReLU and a bias-free read-out."""

    units: int
    layers: int
    dropout: int | float

    @nn.nowrap
    def check(self) -> None:
        require_count("model.units", self.units)
        require_count("model.layers", self.layers)
        require_number("model.dropout", self.dropout, 0, 0.99)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        x: Any = sensors.mT
        for layer in range(self.layers):
            if layer:
                x = self.drop(x, self.dropout)
            forward, backward = (nn.RNN(nn.OptimizedLSTMCell(self.units)) for _ in range(2))
            x = nn.Bidirectional(forward, backward)(x)
        return nn.Dense(head.n_sources, use_bias=False)(nn.relu(x)).mT
