"""The wide one-dimensional CNN of Reynaud et al. 2024 (doi 10.3389/fnins.2024.1444935)."""

import flax.linen as nn
import jax.numpy as jnp

from esi_jax.head import Head
from esi_jax.models.base import Network, Sensors, Sources
from esi_jax.models.forms import check_form, is_literal
from esi_jax.models.layers import ValidConv
from esi_jax.support.errors import require_count


class CNN1D(Network):
    """`filters` convolutions over all channels and `temporal_kernel` samples, ReLU, a read-out.

    There are no biases, as the paper's parameter count implies.
    """

    filters: int = 2048
    temporal_kernel: int = 5
    form: str = "auto"

    @nn.nowrap
    def check(self) -> None:
        require_count("model.filters", self.filters)
        require_count("model.temporal_kernel", self.temporal_kernel)
        check_form(self.form)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        taps = self.temporal_kernel
        x = jnp.pad(sensors.mT, ((0, 0), ((taps - 1) // 2, taps // 2), (0, 0)))
        if is_literal(self):
            x = nn.Conv(self.filters, (taps,), padding="VALID", use_bias=False, name="conv")(x)
        else:
            x = ValidConv(x.shape[2], self.filters, taps, False, name="conv")(x.reshape(len(x), -1))
        x = nn.Dense(head.n_columns, use_bias=False)(nn.relu(x.reshape(-1, self.filters)))
        return x.reshape(len(sensors), -1, head.n_columns).mT
