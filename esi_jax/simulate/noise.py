"""What spoils the measurement: sensor noise and errors in the lead field."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.head.pytree import EXACT
from esi_jax.simulate.spans import Span, bounds, require_span, uniform
from esi_jax.support.errors import require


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
    """

    snr_db: Span = -5
    background: Span = 0
    exponent: Span = 0
    covariance: Any = None

    def __post_init__(self) -> None:
        require_span("simulator.noise.snr_db", self.snr_db, -100.0, 200.0)
        require_span("simulator.noise.background", self.background, 0.0, 1.0)
        require_span("simulator.noise.exponent", self.exponent, 0.0, 4.0)

    def check(self, head: Head) -> None:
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
        return (1 - share) * sensors @ sensors.T + share * _cortex_covariance(head)

    @property
    def is_white(self) -> bool:
        """Independent between the channels and between the instants."""
        is_plain = type(self) is Noise and self.covariance is None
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
            factor = jnp.linalg.cholesky(_cortex_covariance(head) + ridge)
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
        return scale_to_snr(noise, signal, uniform(snr_key, self.snr_db))

    def _sensor_factor(self, head: Head) -> Float[Array, "channels channels"]:
        if self.covariance is None:
            return jnp.eye(head.n_channels)
        values, vectors = np.linalg.eigh(self.covariance)
        return jnp.asarray(vectors * np.sqrt(np.maximum(values, 0) / values.mean()))


def _cortex_covariance(head: Head) -> Float[Array, "channels channels"]:
    covariance = jnp.matmul(head.lead_field, head.lead_field.T, precision=EXACT)
    return covariance / jnp.diag(covariance).mean()


@dataclass(frozen=True, eq=False)
class LeadFieldError:
    """Make the field that generates a sample differ from the one the methods know.

    Attributes:
        gain: The standard deviation of each sensor's relative calibration error.
        geometry: How much of a patch's field is swapped for a random mix of the fields around
            its centre, as a misplaced or tilted cortex would do; relative to its norm.
    """

    gain: Span = 0
    geometry: Span = 0

    def __post_init__(self) -> None:
        require_span("simulator.lead_field_error.gain", self.gain)
        require_span("simulator.lead_field_error.geometry", self.geometry)

    def __call__(
        self,
        key: PRNGKeyArray,
        fields: Float[Array, "patches channels"],
        nearby: Float[Array, "patches around channels"],
    ) -> Float[Array, "patches channels"]:
        if bounds(self.gain)[1] == bounds(self.geometry)[1] == 0:
            return fields
        mix_key, geometry_key, sensor_key, gain_key = jax.random.split(key, 4)
        error = (jax.random.normal(mix_key, (*nearby.shape[:2], 1)) * nearby).sum(1)
        error /= jnp.maximum(jnp.linalg.norm(error, axis=1, keepdims=True), 1e-12)
        error *= jnp.linalg.norm(fields, axis=1, keepdims=True)
        gains = uniform(gain_key, self.gain) * jax.random.normal(sensor_key, fields.shape[1:])
        return (fields + uniform(geometry_key, self.geometry) * error) * (1 + gains)
