"""The finite-element-based CNN of Delatolas et al., which reads one scalp map at a time."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.models.base import MOMENTUM, Network, Sensors, Sources, root_mean_square
from esi_jax.models.forms import check_form, is_literal
from esi_jax.models.layers import FlatBatchNorm, dense
from esi_jax.support.errors import require_count, require_counts, require_number


class TopoCNN(Network):
    """A scalp image, one convolution, then dense layers with batch norm and dropout (§II-C).

    Departures: the kernel is 3 × 3, as the paper's 65 × 65 output implies. It gives no dropout
    rate. Each of the head's sensor groups gets an image plane of its own, so MEG sensors may
    share a position. Each instant is scaled on its own, and the output scaled back.

    Attributes:
        rectified: End in a ReLU, as the authors' own training did. Sources are then all positive.
    """

    image_size: int = 67
    filters: int = 8
    kernel: int = 3
    hidden: Sequence[int] = (1024, 1024, 1024)
    dropout: int | float = 0.25
    form: str = "auto"
    rectified: bool = False

    @nn.nowrap
    def check(self) -> None:
        require_count("model.kernel", self.kernel)
        require_count("model.image_size", self.image_size, minimum=max(self.kernel, 2))
        require_count("model.filters", self.filters)
        require_counts("model.hidden", self.hidden)
        require_number("model.dropout", self.dropout, 0, 0.99)
        check_form(self.form)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        batch, _, n_times = sensors.shape
        scale = root_mean_square(sensors, axis=1)
        painter = self.variable("constants", "painter", scalp_painter, head, self.image_size)
        maps = (sensors / scale).mT.reshape(batch * n_times, -1)
        x = jnp.tensordot(maps, painter.value, 1).astype(sensors.dtype)
        x = nn.relu(nn.Conv(self.filters, (self.kernel,) * 2, padding="VALID")(x))
        x, literal = x.reshape(len(x), -1), is_literal(self)
        for layer, units in enumerate(self.hidden):
            if literal:
                x = nn.BatchNorm(not train, momentum=MOMENTUM, name=f"norm_{layer}")(x)
            else:
                x = FlatBatchNorm(x.shape[1], MOMENTUM, name=f"norm_{layer}")(x, train)
            x = nn.relu(dense(units, literal)(self.drop(x, self.dropout)))
        x = dense(head.n_columns, literal, kernel_init=nn.initializers.normal(1e-3))(x)
        x = nn.relu(x) if self.rectified else x
        return x.reshape(batch, n_times, -1).mT * scale


def flatten_sensors(head: Head) -> Float[Array, "channels 2"]:
    """The sensors on the unit disc, by their angle from the top of the head."""
    x, y, z = (head.sensor_positions - head.positions.mean(0)).T
    angle, around = jnp.arctan2(jnp.hypot(x, y), z), jnp.arctan2(y, x)
    return jnp.stack([jnp.cos(around), jnp.sin(around)], 1) * (angle / angle.max())[:, None]


def scalp_painter(head: Head, size: int) -> Float[Array, "channels size size groups"]:
    """The weights that turn sensor values into images, by multiquadric interpolation."""
    axis = jnp.linspace(-1, 1, size)
    pixels = jnp.stack(jnp.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    flat, groups = flatten_sensors(head), np.array(head.sensor_groups)

    def kernel(a: Float[Array, "m 2"], b: Float[Array, "n 2"]) -> Float[Array, "m n"]:
        return jnp.sqrt(((a[:, None] - b) ** 2).sum(-1) + 0.05**2)

    painter = jnp.zeros((head.n_channels, size * size, groups.max() + 1))
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        between = kernel(flat[rows], flat[rows]) - 1e-4 * jnp.eye(len(rows))
        weights = jnp.linalg.solve(between, kernel(flat[rows], pixels))
        painter = painter.at[rows, :, group].set(weights * ((pixels**2).sum(1) <= 1.1))
    return painter.reshape(head.n_channels, size, size, -1)
