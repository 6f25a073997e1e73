"""Flax layers rewritten as dense products, with the same weights and the same results.

XLA's CPU convolutions and reductions are slow when there are few feature maps. These layers keep
positions and maps flattened together in the last axis, so that it is always long.
"""

import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Kernel = Float[Array, "taps maps_in maps_out"]
FEW_ROWS = 128
BLOCK_VALUES = 64  # inputs to one block of a banded product


def _matrix(kernel: Kernel, tap: Int[np.ndarray, "inputs outputs"]) -> Float[Array, "rows columns"]:
    """Lay out a kernel as a matrix, given the tap that joins each input to each output."""
    # A product, since the gradient of indexing is a scatter, which XLA runs entry by entry.
    choice = (tap.reshape(-1, 1) == np.arange(len(kernel))).astype(kernel.dtype)
    matrix = jnp.matmul(choice, kernel.reshape(len(kernel), -1), precision="highest")
    matrix = matrix.reshape(*tap.shape, *kernel.shape[1:]).swapaxes(1, 2)
    return matrix.reshape(len(tap) * kernel.shape[1], -1)


def convolve(
    inputs: Float[Array, "rows values"], kernel: Kernel, stride: int, transposed: bool
) -> Float[Array, "rows values_out"]:
    """`nn.Conv` or `nn.ConvTranspose` with SAME padding, on rows of flat (positions × maps).

    A short row is one product with a Toeplitz matrix. A long one is cut into overlapping blocks
    that share a matrix: the polyphase form, which never multiplies an inserted zero.
    """
    taps, maps, maps_out = kernel.shape
    length = inputs.shape[1] // maps
    if transposed:
        pad = taps - 1 if stride > taps - 1 else math.ceil((taps + stride - 2) / 2)
        block = max(BLOCK_VALUES // maps, math.ceil(taps / stride / 2))
        length_out, block_out = length * stride, block * stride
    else:
        length_out, block_out = math.ceil(length / stride), max(BLOCK_VALUES // maps, taps)
        pad = max((length_out - 1) * stride + taps - length, 0) // 2
        block = block_out * stride

    def tap(sources: np.ndarray, count: int) -> np.ndarray:
        if transposed:
            return sources[:, None] * stride + pad - np.arange(count)
        return sources[:, None] + pad - np.arange(count) * stride

    if length <= 2 * block:
        return inputs @ _matrix(kernel, tap(np.arange(length), length_out))
    block, block_out = _dividing(block, block_out, length)
    around = np.arange(-block, 2 * block)
    joined = tap(around, block_out)
    reached = around[((joined >= 0) & (joined < taps)).any(1)]
    before, after = max(-reached[0], 0), max(reached[-1] + 1 - block, 0)
    n_blocks = math.ceil(length / block)
    padded = jnp.pad(inputs, ((0, 0), (0, (n_blocks * block - length) * maps)))
    blocks = padded.reshape(len(inputs), n_blocks, block * maps)
    previous = jnp.pad(blocks[:, :-1, (block - before) * maps :], ((0, 0), (1, 0), (0, 0)))
    following = jnp.pad(blocks[:, 1:, : after * maps], ((0, 0), (0, 1), (0, 0)))
    windows = jnp.concatenate([previous, blocks, following], -1)
    matrix = _matrix(kernel, tap(np.arange(-before, block + after), block_out))
    outputs = windows.reshape(-1, len(matrix)) @ matrix
    return outputs.reshape(len(inputs), -1)[:, : length_out * maps_out]


def _dividing(block: int, block_out: int, length: int) -> tuple[int, int]:
    """Enlarge a block to a power of two if that divides the row, which spares the padding."""
    rounded = 2 ** math.ceil(math.log2(block))
    if length % rounded or rounded * block_out % block:
        return block, block_out
    return rounded, rounded * block_out // block


class FlatConv(nn.Module):
    """`convolve` as a layer with no bias."""

    maps_in: int
    maps_out: int
    taps: int
    stride: int
    transposed: bool

    @nn.compact
    def __call__(self, inputs: Float[Array, "rows values"]) -> Float[Array, "rows values_out"]:
        shape = (self.taps, self.maps_in, self.maps_out)
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), shape)
        return convolve(inputs, kernel, self.stride, self.transposed)


def _map_means(values: Float[Array, "rows values"], maps: int) -> Float[Array, "maps"]:
    sums = _column_sums(values)
    if maps < len(sums):
        sums = jnp.matmul(_copies(maps, len(sums)), sums, precision="highest")
    return sums / (values.size // maps)


def _copies(maps: int, values: int) -> Float[np.ndarray, "maps values"]:
    """Tiling as a matrix: XLA would fuse `jnp.tile` into a loop, which then fails to vectorise."""
    return np.tile(np.eye(maps, dtype=np.float32), values // maps)


def _column_sums(values: Float[Array, "rows values"]) -> Float[Array, "values"]:
    if len(values) > FEW_ROWS:
        return values.sum(0)
    # XLA's own sum over a few long rows is a hundred times slower.
    return jnp.matmul(held(jnp.ones(len(values))), values, precision="highest")


@jax.custom_vjp
def _scale_and_shift(
    values: Float[Array, "rows values"], gain: Float[Array, "values"], shift: Float[Array, "values"]
) -> Float[Array, "rows values"]:
    return values * gain + shift


_scale_and_shift.defvjp(
    lambda values, gain, shift: (values * gain + shift, (values, gain)),
    lambda saved, slope: (slope * saved[1], _column_sums(slope * saved[0]), _column_sums(slope)),
)


def _spread(
    per_map: Float[Array, "maps"], like: Float[Array, "rows values"]
) -> Float[Array, "values"]:
    if len(per_map) == like.shape[1]:
        return per_map
    copies = _copies(len(per_map), like.shape[1]).astype(per_map.dtype)
    return jnp.matmul(per_map, copies, precision="highest")


@jax.custom_jvp
def elu(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`nn.elu` with one exponential, no branch, and a slope read off its output."""
    return jnp.maximum(values, 0) + (jnp.exp(jnp.minimum(values, 0)) - 1)


@elu.defjvp
def _elu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    output = elu(primals[0])
    return output, tangents[0] * (jnp.minimum(output, 0) + 1)


class FlatBatchNorm(nn.Module):
    """`nn.BatchNorm` on rows of flat (positions × maps)."""

    maps: int
    momentum: float
    epsilon: float = 1e-5

    @nn.compact
    def __call__(
        self, inputs: Float[Array, "rows values"], train: bool
    ) -> Float[Array, "rows values"]:
        scale = self.param("scale", nn.initializers.ones, (self.maps,))
        bias = self.param("bias", nn.initializers.zeros, (self.maps,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, (self.maps,))
        running_var = self.variable("batch_stats", "var", jnp.ones, (self.maps,))
        mean, var = running_mean.value, running_var.value
        dtype, inputs = inputs.dtype, inputs.astype(jnp.float32)
        if train:
            mean = _map_means(inputs, self.maps)
            var = jnp.maximum(_map_means(inputs**2, self.maps) - mean**2, 0)
            if not self.is_initializing():
                running_mean.value += (1 - self.momentum) * (mean - running_mean.value)
                running_var.value += (1 - self.momentum) * (var - running_var.value)
        gain = scale * jax.lax.rsqrt(var + self.epsilon)
        shift = _spread(bias - mean * gain, inputs)
        return _scale_and_shift(inputs, _spread(gain, inputs), shift).astype(dtype)


def convolve_valid(
    inputs: Float[Array, "rows values"], kernel: Kernel
) -> Float[Array, "rows values_out"]:
    """`nn.Conv` with VALID padding, on rows of flat (positions × maps)."""
    taps, maps, _ = kernel.shape
    length = inputs.shape[1] // maps
    count = length - taps + 1
    if length <= 4 * taps:  # a Toeplitz matrix wastes less than copying the windows would
        return inputs @ _matrix(kernel, np.arange(length)[:, None] - np.arange(count))
    series = inputs.reshape(len(inputs), length, maps)
    windows = jnp.concatenate([series[:, tap : tap + count] for tap in range(taps)], -1)
    outputs = windows.reshape(-1, taps * maps) @ kernel.reshape(taps * maps, -1)
    return outputs.reshape(len(inputs), -1)


class ValidConv(nn.Module):
    """`convolve_valid` as a layer, with the weights of `nn.Conv`."""

    maps_in: int
    maps_out: int
    taps: int
    use_bias: bool

    @nn.compact
    def __call__(self, inputs: Float[Array, "rows values"]) -> Float[Array, "rows values_out"]:
        shape = (self.taps, self.maps_in, self.maps_out)
        outputs = convolve_valid(inputs, self.param("kernel", nn.linear.default_kernel_init, shape))
        if not self.use_bias:
            return outputs
        return outputs + _spread(self.param("bias", nn.initializers.zeros, shape[2:]), outputs)


def held(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same values, written to memory as they are: XLA may not fold a transpose through."""
    return jax.lax.optimization_barrier(values)


def dense(units: int, literal: bool, **options: Any) -> nn.Dense:
    """`nn.Dense`; unless `literal`, with products that suit few rows and many weights.

    XLA's CPU product first repacks its right operand, which costs more than using it once.
    """

    def product(inputs: Array, kernel: Array, *_: Any, **__: Any) -> Array:
        return _thin_product(inputs, kernel) if len(inputs) <= FEW_ROWS else inputs @ kernel

    return nn.Dense(units, dot_general=None if literal else product, **options)


@jax.custom_vjp
def _thin_product(
    inputs: Float[Array, "rows values"], kernel: Float[Array, "values units"]
) -> Float[Array, "rows units"]:
    return held(inputs.T).T @ kernel  # a transposed left operand selects a leaner routine


def _thin_backward(saved: tuple[Array, Array], slope: Array) -> tuple[Array, Array]:
    inputs, kernel = saved
    to_inputs = held(kernel @ held(slope.T)).T
    # Waiting for this lets the optimiser overwrite the kernel; otherwise XLA copies it first.
    return to_inputs, held(inputs.T) @ (slope + 0 * to_inputs[0, 0])


_thin_product.defvjp(lambda *both: (_thin_product(*both), both), _thin_backward)
