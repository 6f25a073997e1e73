"""The LSTM of Hecker et al. 2022, as Reynaud et al. 2024 describe it."""

from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp

from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources
from esi_jax.models.forms import check_form, is_literal
from esi_jax.models.recurrent import LSTM
from esi_jax.support.errors import require_count, require_number


class BiLSTM(Network):
    """`layers` bidirectional LSTMs of `units` a direction, then ReLU and a bias-free read-out."""

    units: int = 85
    layers: int = 2
    dropout: int | float = 0.2
    form: str = "auto"
    is_recurrent: ClassVar[bool] = True

    @nn.nowrap
    def check(self) -> None:
        require_count("model.units", self.units)
        require_count("model.layers", self.layers)
        require_number("model.dropout", self.dropout, 0, 0.99)
        check_form(self.form)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        x, literal = sensors.transpose(2, 0, 1), is_literal(self)
        for layer in range(self.layers):
            x = self.drop(x, self.dropout) if layer else x
            x = jnp.concatenate([LSTM(self.units, literal, back)(x) for back in (False, True)], -1)
        read_out = self.param(
            "read_out", nn.linear.default_kernel_init, (x.shape[2], head.n_columns)
        )
        # A product for each recording, so that the large output needs no transposing.
        return jnp.stack([read_out.T] * len(sensors)) @ nn.relu(x).transpose(1, 2, 0)
