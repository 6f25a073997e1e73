"""DeepSIF (Sun et al. 2022), as Reynaud et al. 2024 describe it."""

from typing import ClassVar

import flax.linen as nn

from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources
from esi_jax.models.forms import check_form, is_literal
from esi_jax.models.recurrent import LSTM
from esi_jax.support.errors import require_count


class DeepSIF(Network):
    """Two residual blocks and a dense layer on each instant, then LSTMs with a unit per source."""

    hidden: int = 500
    layers: int = 3
    form: str = "auto"
    is_recurrent: ClassVar[bool] = True

    @nn.nowrap
    def check(self) -> None:
        require_count("model.hidden", self.hidden)
        require_count("model.layers", self.layers)
        check_form(self.form)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        batch, n_channels, n_times = sensors.shape
        x = sensors.transpose(2, 0, 1).reshape(-1, n_channels)
        for units, widens in ((n_channels, False), (self.hidden, True)):
            skip = nn.Dense(units)(x) if widens else x
            x = nn.elu(skip + nn.Dense(units)(nn.elu(nn.Dense(units)(x))))
        x = nn.Dense(self.hidden)(x).reshape(n_times, batch, -1)
        for _ in range(self.layers):
            x = LSTM(head.n_columns, is_literal(self))(x)
        return x.transpose(1, 2, 0)
