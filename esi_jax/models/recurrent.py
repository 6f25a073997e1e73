"""An LSTM layer that keeps all it can out of its loop over time."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.models.layers import held

Drive = Float[Array, "times batch gates"]
Hidden = Float[Array, "times batch units"]
Recurrent = Float[Array, "units gates"]
VECTOR = 8
MANY_UNITS = 256  # from here a step is bound by reading the kernel; see `layers.dense`


class LSTM(nn.Module):
    """`nn.RNN(nn.OptimizedLSTMCell)`, with time first and the gates i, f, g, o side by side.

    Unless `literal`, the inputs' share of the gates and both kernels' gradients are one product
    each over all times. Kernels start uniform, since an orthogonal start needs a large QR.
    """

    units: int
    literal: bool
    reverse: bool = False

    @nn.compact
    def __call__(self, inputs: Float[Array, "times batch values"]) -> Hidden:
        gates, init = 4 * self.units, nn.initializers.lecun_uniform()
        kernel = self.param("kernel", init, (inputs.shape[2], gates))
        recurrent = self.param("recurrent", init, (self.units, gates))
        bias = self.param("bias", nn.initializers.zeros, (gates,))
        if self.literal:
            return _flax_lstm(inputs, kernel, recurrent, bias, self.reverse)
        # Spare units with zero weights stay at rest, and let the loop run on whole vectors.
        spare = -self.units % VECTOR
        kernel, recurrent, bias = (_widened(w, spare) for w in (kernel, recurrent, bias))
        drive = (inputs.reshape(-1, inputs.shape[2]) @ kernel + bias).reshape(*inputs.shape[:2], -1)
        hidden = _recur(self.reverse, drive, jnp.pad(recurrent, ((0, spare), (0, 0))))
        return hidden[..., : self.units]


def _widened(weights: Float[Array, "*rows gates"], spare: int) -> Float[Array, "*rows more"]:
    by_gate = weights.reshape(-1, 4, weights.shape[-1] // 4)
    return jnp.pad(by_gate, ((0, 0), (0, 0), (0, spare))).reshape(*weights.shape[:-1], -1)


def _flax_lstm(
    inputs: Array, kernel: Array, recurrent: Array, bias: Array, reverse: bool
) -> Hidden:
    cell = {}
    parts = (jnp.split(weights, 4, -1) for weights in (kernel, recurrent, bias))
    for gate, from_input, from_hidden, offset in zip("ifgo", *parts, strict=True):
        cell[f"i{gate}"] = {"kernel": from_input}
        cell[f"h{gate}"] = {"kernel": from_hidden, "bias": offset}
    one_step = nn.OptimizedLSTMCell(len(recurrent), param_dtype=inputs.dtype, parent=None)
    layer = nn.RNN(one_step, time_major=True, reverse=reverse, keep_order=True, parent=None)
    return jnp.asarray(layer.apply({"params": {"cell": cell}}, inputs))


def _times(kernel: Float[Array, "inputs outputs"]) -> Callable[[Array], Array]:
    """`rows -> rows @ kernel`, laid out once for the many calls of a loop."""
    if min(kernel.shape) < MANY_UNITS:
        right = held(kernel)
        return lambda rows: rows @ right
    left = held(kernel.T)
    return lambda rows: held(left @ held(rows.T)).T


def _open(drive: Float[Array, "*rows gates"]) -> Float[Array, "*rows gates"]:
    """All four gates with one tanh, since σ(x) = (1 + tanh(x/2)) / 2."""
    scale = jnp.repeat(jnp.array([0.5, 0.5, 1, 0.5]), drive.shape[-1] // 4)
    return jnp.tanh(drive * scale) * scale + (1 - scale)


def _forward(reverse: bool, drive: Drive, recurrent: Recurrent) -> tuple[Hidden, tuple]:
    feed_back = _times(recurrent)

    def step(state: tuple[Array, Array], now: Array) -> tuple[tuple, tuple]:
        cell, hidden = state
        gates = _open(now + feed_back(hidden))
        enter, keep, candidate, show = jnp.split(gates, 4, -1)
        new = keep * cell + enter * candidate
        return (new, (show * jnp.tanh(new)).astype(drive.dtype)), (gates, cell, hidden)

    # The cell sums over the whole sequence, so it stays in float32.
    rest = jnp.zeros((drive.shape[1], len(recurrent)))
    _, (gates, cells, before) = jax.lax.scan(
        step, (rest, rest.astype(drive.dtype)), drive, reverse=reverse, unroll=2
    )
    enter, keep, candidate, show = jnp.split(gates, 4, -1)
    squashed = jnp.tanh(keep * cells + enter * candidate)
    return (show * squashed).astype(drive.dtype), (gates, cells, squashed, before, recurrent)


def _backward(reverse: bool, saved: tuple, slopes: Hidden) -> tuple[Drive, Recurrent]:
    *series, before, recurrent = saved
    feed_back = _times(recurrent.T)

    def step(later: tuple[Array, Array], now: tuple) -> tuple[tuple, Array]:
        gates, cell, squashed, slope = now
        enter, keep, candidate, show = jnp.split(gates, 4, -1)
        to_hidden = slope + later[1]
        to_cell = later[0] + to_hidden * show * (1 - squashed**2)
        to_gates = [
            to_cell * candidate * enter * (1 - enter),
            to_cell * cell * keep * (1 - keep),
            to_cell * enter * (1 - candidate**2),
            to_hidden * squashed * show * (1 - show),
        ]
        to_drive = jnp.concatenate(to_gates, -1).astype(slopes.dtype)
        return (to_cell * keep, feed_back(to_drive)), to_drive

    rest = (jnp.zeros(slopes.shape[1:]), jnp.zeros_like(slopes[0]))
    _, to_drive = jax.lax.scan(step, rest, (*series, slopes), reverse=not reverse, unroll=2)
    rows = len(slopes) * slopes.shape[1]
    return to_drive, before.reshape(rows, -1).T @ to_drive.reshape(rows, -1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _recur(reverse: bool, drive: Drive, recurrent: Recurrent) -> Hidden:
    return _forward(reverse, drive, recurrent)[0]


_recur.defvjp(_forward, _backward)
