"""Deep-MEG (Franceschini et al. 2025, doi 10.3389/fnins.2025.1578473)."""

from collections.abc import Sequence

import flax.linen as nn

from esi_jax.errors import require, require_count, require_counts
from esi_jax.head import Head
from esi_jax.models.base import MOMENTUM, Network, Sensors, Sources
from esi_jax.models.layers import sliding_windows


class DeepMEG(Network):
    """Temporal convolutions on each sensor, then dense layers, for a window's centre (§3.1).

    The convolutions are unpadded and together span the window, so one pass over a recording
    equals sliding the window along it.

    Departures: the paper gives neither the kernels nor the widths before the last. The window is
    split evenly between the layers, the widths double, and each is followed by ReLU.

    Attributes:
        window: Samples seen for each output; odd.
        temporal_maps: Features of each convolution.
        hidden: Units of each dense layer.
    """

    window: int
    temporal_maps: Sequence[int]
    hidden: Sequence[int]

    @nn.nowrap
    def check(self) -> None:
        require_count("model.window", self.window)
        require(self.window % 2, f"model.window must be odd to have a centre, got {self.window}")
        require_counts("model.temporal_maps", self.temporal_maps)
        require_counts("model.hidden", self.hidden)

    @nn.nowrap
    def context(self) -> int:
        return self.window // 2

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        x, depth = sensors[..., None], len(self.temporal_maps)
        for layer, maps in enumerate(self.temporal_maps):
            taps = 1 + (self.window - 1 + depth - 1 - layer) // depth
            x = nn.Dense(maps)(sliding_windows(x, taps))
            if layer < depth - 1:
                x = nn.BatchNorm(not train, momentum=MOMENTUM)(x)
            x = nn.relu(x)
        x = x.swapaxes(1, 2).reshape(len(x), x.shape[2], -1)
        for units in self.hidden:
            x = nn.relu(nn.Dense(units, kernel_init=nn.initializers.he_uniform())(x))
        # Nearly all targets are zero, so the output starts near it.
        return nn.Dense(head.n_sources, kernel_init=nn.initializers.normal(1e-3))(x).mT
