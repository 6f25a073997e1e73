"""DST-CedNet (Huang et al. 2022, doi 10.1109/TNNLS.2022.3209925) and its forerunner DST-DAE."""

from collections.abc import Sequence
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.head import Head
from esi_jax.models.base import MOMENTUM, Network, Sensors, Sources, balancing_filter
from esi_jax.models.forms import check_form, is_literal
from esi_jax.models.layers import FlatBatchNorm, FlatConv, elu
from esi_jax.models.ordering import reordered, spatial_places
from esi_jax.support.errors import require, require_count, require_counts, require_number


class CedNet(Network):
    """A convolutional encoder-decoder that works on time and on space in turn (§II-C).

    Temporal convolutions shrink time; a spatial convolution merges the channels; spatial
    deconvolutions grow one position to all sources; temporal deconvolutions restore time. Every
    layer has batch norm and ELU, except that the last of each decoder is linear.

    Departures: the paper gives no decoder widths. Layers before a batch norm have no bias, which
    it would cancel. Sizes that the strides do not divide are padded and cropped.

    Attributes:
        temporal_kernel: Taps of the temporal encoder.
        temporal_decoder_kernel: Taps of the temporal decoder; `None` is one more than the
            encoder's, as in Table IV.
        spatial_encoder_kernel: Channels that one spatial layer spans; `None` is all of them.
            Narrower layers repeat, with a stride of 2, until one can span what is left.
        spatial_kernel: Taps of the spatial decoder.
        temporal_stride: Of the temporal encoder.
        temporal_decoder_stride: Of the temporal decoder.
        spatial_stride: Of the spatial decoder.
        time_reduction: The factor between the samples outside and inside the network. With the
            strides it sets the number of temporal stages.
        encoder_maps: Feature maps of the temporal encoder's stages. This and the other schedules
            are stretched or thinned to the number of stages there turn out to be.
        latent_maps: Of the spatial encoder.
        spatial_maps: Of the spatial decoder's stages.
        decoder_maps: Of the temporal decoder's stages.
        paired: Follow each strided temporal layer with one of stride 1. Without, this is DST-DAE.
        balance: Not in the paper: the floor of a `balancing_filter` on the input, or `None`.
        form: `auto`, `dense` or `literal`; see `forms`. The forms share weights and results.
        in_order: Let the spatial decoder run through the sources in an order in which
            neighbours lie close together, whatever their order in the head.
        output_scale: The unit of the last layer's output, which the paper leaves open. A first
            output that is far larger than the sources teaches the network to be silent.
    """

    transposes: ClassVar[bool] = True

    temporal_kernel: int = 5
    temporal_decoder_kernel: int | None = None
    spatial_encoder_kernel: int | None = None
    spatial_kernel: int = 32
    temporal_stride: int = 2
    temporal_decoder_stride: int = 2
    spatial_stride: int = 32
    time_reduction: int = 8
    encoder_maps: Sequence[int] = (4, 4, 4)
    latent_maps: int = 256
    spatial_maps: Sequence[int] = (32, 4)
    decoder_maps: Sequence[int] = (2, 1, 1)
    paired: bool = True
    balance: int | float | None = 1.0
    form: str = "auto"
    in_order: bool = False
    output_scale: int | float = 1

    @nn.nowrap
    def check(self) -> None:
        for name in ("temporal_kernel", "spatial_kernel", "latent_maps"):
            require_count(f"model.{name}", getattr(self, name))
        for name in ("temporal_stride", "temporal_decoder_stride", "spatial_stride"):
            require_count(f"model.{name}", getattr(self, name), minimum=2)
        for name in ("temporal_decoder_kernel", "spatial_encoder_kernel"):
            if getattr(self, name) is not None:
                require_count(f"model.{name}", getattr(self, name))
        for name in ("encoder_maps", "spatial_maps", "decoder_maps"):
            require_counts(f"model.{name}", getattr(self, name))
        require_count("model.time_reduction", self.time_reduction, minimum=2)
        require(
            self.time_reduction.bit_count() == 1
            and self.temporal_stride.bit_count() == self.temporal_decoder_stride.bit_count() == 1
            and max(self.temporal_stride, self.temporal_decoder_stride) <= self.time_reduction,
            "model.temporal_stride and model.temporal_decoder_stride must be powers of two, up to "
            f"model.time_reduction (also a power of two; now {self.time_reduction})",
        )
        check_form(self.form)
        require_number("model.output_scale", self.output_scale, 1e-12)
        if self.balance is not None:
            require_number("model.balance", self.balance, 1e-6)

    @nn.compact
    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Sources:
        batch, n_channels, n_times = sensors.shape
        literal = is_literal(self)
        if self.balance is not None:
            balance = self.variable("constants", "balance", balancing_filter, head, self.balance)
            sensors = (balance.value @ sensors).astype(sensors.dtype)
        x = sensors.reshape(batch * n_channels, n_times, 1)
        for maps, stride in self._temporal_layers(self.encoder_maps, self.temporal_stride):
            x = _Layer(maps, self.temporal_kernel, stride, False, literal)(x, train)

        x = _swap_axes(x, batch)
        while x.shape[1] > (self.spatial_encoder_kernel or n_channels):
            taps = self.spatial_encoder_kernel or n_channels
            x = _Layer(self.latent_maps, taps, 2, False, literal)(x, train)
        x = _Layer(self.latent_maps, x.shape[1], x.shape[1], False, literal)(x, train)

        lengths = _growth(head.n_columns, self.spatial_stride)
        for length, maps in zip(lengths, _stretch(self.spatial_maps, len(lengths)), strict=True):
            layer = _Layer(maps, self.spatial_kernel, self.spatial_stride, True, literal)
            x = layer(x, train, activate=length < head.n_columns)[:, :length]

        x = _swap_axes(x, batch)
        if self.in_order:
            places = self.variable("constants", "places", spatial_places, head.positions).value
            x = reordered(x.reshape(batch, head.n_sources, -1), places).reshape(x.shape)
        taps = self.temporal_decoder_kernel or self.temporal_kernel + 1
        *hidden, last = self._temporal_layers(self.decoder_maps, self.temporal_decoder_stride)
        for maps, stride in hidden:
            x = _Layer(maps, taps, stride, True, literal)(x, train)
        x = _Layer(1, taps, last[1], True, literal)(x, train, normalise=False, activate=False)
        x += self.param("bias", nn.initializers.zeros, ())
        x = x if self.output_scale == 1 else x * self.output_scale
        return x.reshape(batch, head.n_columns, -1)[..., :n_times]

    @nn.nowrap
    def _temporal_layers(self, schedule: Sequence[int], stride: int) -> list[tuple[int, int]]:
        """Each layer's maps and stride. The last stage takes what is left of the reduction."""
        strides, left = [], self.time_reduction
        while left > 1:
            strides.append(min(stride, left))
            left //= strides[-1]
        stages = zip(_stretch(schedule, len(strides)), strides, strict=True)
        return [(maps, s) for maps, step in stages for s in ((step, 1) if self.paired else (step,))]


class _Layer(nn.Module):
    """Convolution or deconvolution along the middle axis, batch norm, ELU."""

    maps: int
    taps: int
    stride: int
    transposed: bool
    literal: bool

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "rows length maps"],
        train: bool,
        normalise: bool = True,
        activate: bool = True,
    ) -> Float[Array, "rows length_out maps_out"]:
        if self.literal:
            init = nn.initializers.glorot_uniform()
            kind = nn.ConvTranspose if self.transposed else nn.Conv
            shape = (self.maps, (self.taps,), (self.stride,))
            x = kind(*shape, use_bias=False, kernel_init=init, name="conv")(x)
            if normalise:
                x = nn.BatchNorm(not train, momentum=MOMENTUM, name="norm")(x)
            return nn.elu(x) if activate else x
        conv = FlatConv(x.shape[2], self.maps, self.taps, self.stride, self.transposed, name="conv")
        flat = conv(x.reshape(len(x), -1))
        if normalise:
            flat = FlatBatchNorm(self.maps, MOMENTUM, name="norm")(flat, train)
        return (elu(flat) if activate else flat).reshape(len(x), -1, self.maps)


def _swap_axes(x: Float[Array, "rows length maps"], batch: int) -> Float[Array, "_ _ maps"]:
    """From (batch × a, b, maps) to (batch × b, a, maps): turn from time to space, or back."""
    rows, length, maps = x.shape
    return jnp.swapaxes(x.reshape(batch, -1, length, maps), 1, 2).reshape(-1, rows // batch, maps)


def _growth(target: int, stride: int) -> list[int]:
    """The lengths after each deconvolution, on the way from 1 to `target`."""
    lengths = [target]
    while lengths[0] > stride:
        lengths.insert(0, -(-lengths[0] // stride))
    return lengths


def _stretch(schedule: Sequence[int], count: int) -> list[int]:
    """`count` evenly spaced entries of `schedule`, always ending on its last."""
    return [schedule[-(-(stage + 1) * len(schedule) // count) - 1] for stage in range(count)]
