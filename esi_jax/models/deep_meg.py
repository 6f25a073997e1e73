"""Deep-MEG (Franceschini et al. 2025, doi 10.3389/fnins.2025.1578473)."""

from collections.abc import Sequence
from itertools import pairwise

import flax.linen as nn

from esi_jax.head import Head
from esi_jax.models.base import MOMENTUM, Network, Sensors, Sources
from esi_jax.models.forms import check_form, is_literal
from esi_jax.models.layers import FlatBatchNorm, ValidConv, dense
from esi_jax.support.errors import require, require_count, require_counts


class DeepMEG(Network):
    """Temporal convolutions on each sensor, then dense layers, for a window's centre (§3.1).

    The convolutions are unpadded and together span the window, so one pass over a recording
    equals sliding the window along it.

    Departures: the paper gives neither the kernels nor the widths before the last. The window is
    split evenly between the layers, the widths double, and each is followed by ReLU. Layers before
    a batch norm have no bias, which it would cancel.

    Attributes:
        window: Samples seen for each output; odd.
        temporal_maps: Features of each convolution.
        hidden: Units of each dense layer.
        form: `auto`, `dense` or `literal`; see `forms`.
    """

    window: int = 21
    temporal_maps: Sequence[int] = (16, 32, 64, 128)
    hidden: Sequence[int] = (500, 500, 500, 500, 500, 500)
    form: str = "auto"

    @nn.nowrap
    def check(self) -> None:
        require_count("model.window", self.window)
        require(self.window % 2, f"model.window must be odd to have a centre, got {self.window}")
        require_counts("model.temporal_maps", self.temporal_maps)
        require_counts("model.hidden", self.hidden)
        check_form(self.form)

    @nn.nowrap
    def context(self) -> int:
        return self.window // 2

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        batch, n_channels, n_times = sensors.shape
        x, depth = sensors.reshape(-1, n_times), len(self.temporal_maps)
        literal = is_literal(self)
        for layer, (maps_in, maps) in enumerate(pairwise([1, *self.temporal_maps])):
            taps, last = 1 + (self.window - 1 + depth - 1 - layer) // depth, layer == depth - 1
            conv, norm = f"conv_{layer}", f"norm_{layer}"
            if literal:
                x = x.reshape(len(x), -1, maps_in)
                x = nn.Conv(maps, (taps,), padding="VALID", use_bias=last, name=conv)(x)
                x = x if last else nn.BatchNorm(not train, momentum=MOMENTUM, name=norm)(x)
            else:
                x = ValidConv(maps_in, maps, taps, last, name=conv)(x)
                x = x if last else FlatBatchNorm(maps, MOMENTUM, name=norm)(x, train)
            x = nn.relu(x)
        x = x.reshape(batch, n_channels, -1, maps).swapaxes(1, 2).reshape(-1, n_channels * maps)
        for units in self.hidden:
            x = nn.relu(dense(units, literal, kernel_init=nn.initializers.he_uniform())(x))
        # Nearly all targets are zero, so the output starts near it.
        x = dense(head.n_columns, literal, kernel_init=nn.initializers.normal(1e-3))(x)
        return x.reshape(batch, -1, head.n_columns).mT
