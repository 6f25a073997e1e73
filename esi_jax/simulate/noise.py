"""What spoils the measurement: sensor noise and errors in the lead field."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.pytree import EXACT
from esi_jax.simulate.spans import Span, bounds, require_span, uniform
from esi_jax.support.errors import require
from esi_jax.support.specs import DERIVED


def scale_to_snr(
    noise: Float[Array, "channels times"],
    signal: Float[Array, "channels times"],
    snr_db: Float[Array, ""],
) -> Float[Array, "channels times"]:
    """Scale `noise` so that 10 log₁₀(‖signal‖² / ‖noise‖²) is `snr_db`."""
    return noise * jnp.sqrt(_noise_energy(signal, snr_db) / (noise**2).sum())


def _noise_energy(
    signal: Float[Array, "channels times"], snr_db: Float[Array, ""]
) -> Float[Array, ""]:
    energy = (signal**2).sum()
    # A sample with no source is noise alone, at any level.
    return jnp.where(energy > 0, energy, 1.0) * 10 ** (-snr_db / 10)


class Clips(NamedTuple):
    """Recorded noise, end to end, and the samples at which a whole clip can start."""

    data: Float[Array, "channels samples"]
    starts: Int[Array, "starts"]

    def draw(self, key: PRNGKeyArray, n_times: int) -> Float[Array, "channels times"]:
        """The difference of two, in which a response that they share cancels."""
        first, gap = jax.random.uniform(key, (2,)) * jnp.array(
            [len(self.starts), len(self.starts) - 1]
        )
        picks = self.starts[jnp.array([first, first + gap + 1]).astype(int) % len(self.starts)]
        one, other = (jax.lax.dynamic_slice_in_dim(self.data, x, n_times, axis=1) for x in picks)
        return one - other


@dataclass(frozen=True, eq=False)
class Noise:
    """Gaussian noise at an exact signal-to-noise ratio.

    Attributes:
        snr_db: 10 log₁₀(‖LS‖² / ‖noise‖²).
        background: The share of the noise power that comes from independent activity of every
            source. The rest arises in the sensors.
        exponent: The power spectrum falls as 1/f to this power; 0 is white.
        covariance: Of the sensors' own noise: channels × channels after the head's whitener, or
            an MNE covariance or its file. `None` is the identity.
        recorded: Recordings of noise to cut from: MNE `Raw` or `Epochs`, their files, or a list.
        recorded_share: The share of the noise power that is cut from those.
        clips: Those recordings, on the head's channels and at the simulator's rate.
    """

    snr_db: Span = -5
    background: Span = 0
    exponent: Span = 0
    covariance: Any = None
    recorded: Any = None
    recorded_share: Span = (0.5, 1)
    clips: Clips | None = field(default=None, metadata=DERIVED)

    def __post_init__(self) -> None:
        require_span("simulator.noise.snr_db", self.snr_db, -100.0, 200.0)
        require_span("simulator.noise.background", self.background, 0.0, 1.0)
        require_span("simulator.noise.exponent", self.exponent, 0.0, 4.0)
        require_span("simulator.noise.recorded_share", self.recorded_share, 0.0, 1.0)

    def check(self, head: Head) -> None:
        require(
            self.recorded is None or self.clips is not None,
            "recorded noise is read by draw, train and evaluate, on a head from make_head",
        )
        if self.covariance is not None:
            require(
                len(self.covariance) == head.n_channels,
                f"simulator.noise.covariance has {len(self.covariance)} channels, "
                f"but the head has {head.n_channels}",
            )

    def spatial_covariance(self, head: Head) -> Float[Array, "channels channels"]:
        """The expected covariance across channels, with a mean variance of 1."""
        share = sum(bounds(self.background)) / 2
        sensors = self._sensor_factor(head)
        covariance = (1 - share) * sensors @ sensors.T + share * cortex_covariance(head)
        if self.clips is None:
            return covariance
        share, measured = sum(bounds(self.recorded_share)) / 2, jnp.cov(self.clips.data)
        return (1 - share) * covariance + share * measured / jnp.diag(measured).mean()

    @property
    def is_white(self) -> bool:
        """Independent between the channels and between the instants."""
        is_plain = type(self) is Noise and self.covariance is None and self.recorded is None
        return is_plain and bounds(self.background)[1] == bounds(self.exponent)[1] == 0

    def variance(
        self, key: PRNGKeyArray, signal: Float[Array, "channels times"]
    ) -> Float[Array, ""]:
        """The mean square of the noise that this key would draw."""
        snr_db = uniform(jax.random.split(key, 5)[-1], self.snr_db)
        return _noise_energy(signal, snr_db) / signal.size

    def __call__(
        self, key: PRNGKeyArray, head: Head, signal: Float[Array, "channels times"]
    ) -> Float[Array, "channels times"]:
        sensor_key, cortex_key, share_key, exponent_key, snr_key = jax.random.split(key, 5)
        noise = jax.random.normal(sensor_key, signal.shape)
        if self.covariance is not None:
            noise = jnp.matmul(self._sensor_factor(head), noise, precision=EXACT)
        if bounds(self.background)[1] > 0:
            # Same distribution as projecting noise from every source, at a channel's cost.
            ridge = 1e-5 * jnp.eye(head.n_channels)
            factor = jnp.linalg.cholesky(cortex_covariance(head) + ridge)
            cortex = jnp.matmul(
                factor, jax.random.normal(cortex_key, signal.shape), precision=EXACT
            )
            share = uniform(share_key, self.background)
            noise = jnp.sqrt(1 - share) * noise + jnp.sqrt(share) * cortex
        if bounds(self.exponent)[1] > 0:
            n_times = signal.shape[1]
            cycles = jnp.maximum(jnp.arange(n_times // 2 + 1), 1.0)
            slope = cycles ** (-uniform(exponent_key, self.exponent) / 2)
            noise = jnp.fft.irfft(jnp.fft.rfft(noise) * slope, n_times)
        if self.clips is not None:
            clip_key, part_key = jax.random.split(jax.random.fold_in(key, 1001))
            clip, share = (
                self.clips.draw(clip_key, signal.shape[1]),
                uniform(part_key, self.recorded_share),
            )
            sizes = jnp.sqrt(jnp.array([(1 - share) / (noise**2).sum(), share / (clip**2).sum()]))
            noise = sizes[0] * noise + sizes[1] * clip
        return scale_to_snr(noise, signal, uniform(snr_key, self.snr_db))

    def _sensor_factor(self, head: Head) -> Float[Array, "channels channels"]:
        if self.covariance is None:
            return jnp.eye(head.n_channels)
        values, vectors = np.linalg.eigh(self.covariance)
        return jnp.asarray(vectors * np.sqrt(np.maximum(values, 0) / values.mean()))


def cortex_covariance(head: Head) -> Float[Array, "channels channels"]:
    covariance = jnp.matmul(head.lead_field, head.lead_field.T, precision=EXACT)
    return covariance / jnp.diag(covariance).mean()


@dataclass(frozen=True, eq=False)
class LeadFieldError:
    """Make the field that generates a sample differ from the one the methods know.

    Attributes:
        gain: The standard deviation of each sensor's relative calibration error.
        geometry: How much of a patch's field is swapped for a random mix of the fields around
            its centre, as a misplaced or tilted cortex would do; relative to its norm.
        distortion: Likewise for a random pattern of the whole head, as from tissues that the
            model lacks. The root of its size is drawn uniformly, so small ones are commoner.
        ripple: Likewise for a pattern between a source's field and white noise in its smoothness,
            as from an uneven skull. Its spatial spectrum is the root of the cortex's.
    """

    gain: Span = 0
    geometry: Span = 0
    distortion: Span = 0
    ripple: Span = 0

    def __post_init__(self) -> None:
        require_span("simulator.lead_field_error.gain", self.gain)
        require_span("simulator.lead_field_error.geometry", self.geometry)
        require_span("simulator.lead_field_error.distortion", self.distortion)
        require_span("simulator.lead_field_error.ripple", self.ripple)

    def __call__(
        self,
        key: PRNGKeyArray,
        fields: Float[Array, "patches channels"],
        nearby: Float[Array, "patches around channels"],
        head: Head | None = None,
    ) -> Float[Array, "patches channels"]:
        if head is not None and bounds(self.distortion)[1] > 0:
            fields = self._distorted(jax.random.fold_in(key, 1001), fields, head)
        if head is not None and bounds(self.ripple)[1] > 0:
            fields = self._rippled(jax.random.fold_in(key, 1002), fields, head)
        if bounds(self.gain)[1] == bounds(self.geometry)[1] == 0:
            return fields
        mix_key, geometry_key, sensor_key, gain_key = jax.random.split(key, 4)
        error = (jax.random.normal(mix_key, (*nearby.shape[:2], 1)) * nearby).sum(1)
        error /= jnp.maximum(jnp.linalg.norm(error, axis=1, keepdims=True), 1e-12)
        error *= jnp.linalg.norm(fields, axis=1, keepdims=True)
        gains = uniform(gain_key, self.gain) * jax.random.normal(sensor_key, fields.shape[1:])
        return (fields + uniform(geometry_key, self.geometry) * error) * (1 + gains)

    def _distorted(
        self, key: PRNGKeyArray, fields: Float[Array, "patches channels"], head: Head
    ) -> Float[Array, "patches channels"]:
        patterns = head.lead_field.T[:: head.n_sources // 64 + 1]
        # Mostly as smooth as the fields of sources, and partly as rough as the sensors' noise.
        patterns = jnp.vstack(
            [
                patterns / jnp.linalg.norm(patterns),
                jnp.eye(head.n_channels) / head.n_channels**0.5 / 2,
            ]
        )
        return _mixed_in(key, fields, patterns, self.distortion)

    def _rippled(
        self, key: PRNGKeyArray, fields: Float[Array, "patches channels"], head: Head
    ) -> Float[Array, "patches channels"]:
        powers, patterns = jnp.linalg.eigh(cortex_covariance(head))
        root = patterns * jnp.maximum(powers, 0) ** 0.25 @ patterns.T
        return _mixed_in(key, fields, root, self.ripple)


def _mixed_in(
    key: PRNGKeyArray,
    fields: Float[Array, "patches channels"],
    patterns: Float[Array, "patterns channels"],
    size: Span,
) -> Float[Array, "patches channels"]:
    """Return each field plus a random mix of the patterns, of a size relative to its own."""
    size_key, mix_key = jax.random.split(key)
    error = jax.random.normal(mix_key, (len(fields), len(patterns))) @ patterns
    error *= jnp.linalg.norm(fields, axis=1, keepdims=True) / jnp.linalg.norm(
        error, axis=1, keepdims=True
    )
    return fields + uniform(size_key, tuple(x**0.5 for x in bounds(size))) ** 2 * error
