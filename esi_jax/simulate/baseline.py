"""Noise as `localize` meets it: filtered, and whitened from a short baseline of its own."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.simulate.noise import Noise, cortex_covariance
from esi_jax.simulate.spans import Span, log_uniform, require_span, uniform
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require_number

FREQUENCIES = 40
FITTED, HELD_OUT = 24, 8  # samples of the baseline, for the covariance and for its level
GENERATORS = 4  # of ongoing activity, each of which may stand out from the rest
ASSUMED_SNR = 3.0  # of the amplitude, where a recording is too short to show its noise


@dataclass(frozen=True, eq=False)
class Baseline:
    """A sample's noise runs on from a baseline, whose mean and covariance are taken out of it.

    Its level is then the baseline's, and the sample's own noise is often louder. The lead field is
    left as it is, since a recording's whitener is known and does it no harm.

    Attributes:
        cycles: Of the low-pass filter's cut-off in one sample; drawn evenly in the logarithm.
        baseline_cycles: Those in the baseline, which ends up to as long before the sample.
        shrinkage: Of the baseline's covariance towards white noise.
        generators: The share of the noise's power that a few places give.
        missing: The probability that there is no baseline, and the level is only guessed.
        known: That of a covariance which is known well, as from single trials. The noise is then
            white across the channels, though not in time.
    """

    cycles: Span = (0.5, 50)
    baseline_cycles: Span = (3, 50)
    shrinkage: Span = (0.2, 1)
    generators: Span = (0, 0.7)
    missing: int | float = 0.15
    known: int | float = 0.3

    def __post_init__(self) -> None:
        for name in ("cycles", "baseline_cycles"):
            require_span(f"simulator.baseline.{name}", getattr(self, name), 1e-3)
        require_span("simulator.baseline.shrinkage", self.shrinkage, 0.01, 1.0)
        require_span("simulator.baseline.generators", self.generators, 0.0, 1.0)
        for name in ("missing", "known"):
            require_number(f"simulator.baseline.{name}", getattr(self, name), 0, 1)

    @exact
    def __call__(
        self, key: PRNGKeyArray, noise: Noise, head: Head, signal: Float[Array, "channels times"]
    ) -> tuple[Float[Array, "channels times"], Float[Array, ""]]:
        """Return the noise at `noise.snr_db`, and the level that a recording of it would state."""
        wave_key, pattern_key, shrinkage_key, missing_key, guess_key = jax.random.split(key, 5)
        n_channels, n_times = signal.shape
        missing_lot, known_lot = jax.random.uniform(missing_key, (2,))
        is_coloured = known_lot >= self.known
        patterns = self._patterns(pattern_key, noise, head, is_coloured)
        series = patterns @ self._waves(wave_key, noise, n_times)
        centred = series - series[:, : FITTED + HELD_OUT].mean(1, keepdims=True)
        fitted, rest = centred[:, :FITTED], centred[:, FITTED:]
        shrinkage = uniform(shrinkage_key, self.shrinkage)
        fitted *= jnp.sqrt(
            is_coloured * (1 - shrinkage) / shrinkage * n_channels / (fitted**2).sum()
        )
        # (I + XXᵀ)^(−1/2), through the smaller matrix XᵀX.
        powers, mixes = jnp.linalg.eigh(fitted.T @ fitted)
        roots = jnp.sqrt(1 + jnp.maximum(powers, 0))
        rest -= fitted @ (mixes / (roots * (1 + roots))) @ (mixes.T @ (fitted.T @ rest))
        # A short sample is more often one that has no baseline.
        is_missing = missing_lot < self.missing * (1 if n_times > 1 else 4)
        own = jnp.where(is_missing, series[:, -n_times:], rest[:, HELD_OUT:])
        gain = jnp.sqrt(noise.variance(key, signal) / (own**2).mean())
        guess = jnp.sqrt(((signal + gain * own) ** 2).mean() / (1 + ASSUMED_SNR**2))
        if n_times > 1:  # from the data's weaker patterns, which a low-pass filter leaves faint
            guess = gain * jnp.sqrt((own**2).mean()) * log_uniform(guess_key, (0.25, 1.2))
        measured = gain * jnp.sqrt((rest[:, :HELD_OUT] ** 2).mean())
        return gain * own, jnp.where(is_missing, guess, measured)

    def _patterns(
        self, key: PRNGKeyArray, noise: Noise, head: Head, is_coloured: Bool[Array, ""]
    ) -> Float[Array, "channels waves"]:
        normal_key, brain_key, share_key, place_key, size_key = jax.random.split(key, 5)
        draws = jax.random.normal(normal_key, (head.n_channels + GENERATORS, 2 * FREQUENCIES))
        white, eye = draws[GENERATORS:], jnp.eye(head.n_channels)
        # Shifted along the waves, the same draws are independent of the sensors' own.
        brain = jnp.linalg.cholesky(cortex_covariance(head) + 1e-5 * eye) @ jnp.roll(white, 1, 1)
        background = is_coloured * uniform(brain_key, noise.background)
        share = is_coloured * uniform(share_key, self.generators)
        places = jax.random.randint(place_key, (GENERATORS, 6), 0, head.n_columns)
        fields = head.lead_field.T[places].sum(1).T * jax.random.uniform(size_key, (GENERATORS,))
        few = fields @ draws[:GENERATORS] * jnp.sqrt(head.n_channels / (fields**2).sum())
        rest = jnp.sqrt(1 - background) * white + jnp.sqrt(background) * brain
        return (jnp.sqrt(1 - share) * rest + jnp.sqrt(share) * few) * head.lead_field.any(1)[
            :, None
        ]

    def _waves(
        self, key: PRNGKeyArray, noise: Noise, n_times: int
    ) -> Float[Array, "waves instants"]:
        """Return sines and cosines in the baseline, and then in a sample from 0 to 1."""
        cycles_key, length_key, gap_key, jitter_key, exponent_key = jax.random.split(key, 5)
        cycles = log_uniform(cycles_key, self.cycles)
        length = log_uniform(length_key, self.baseline_cycles) / cycles
        before = -length * (jnp.linspace(0, 1, FITTED + HELD_OUT) + jax.random.uniform(gap_key))
        times = jnp.concatenate([before[::-1], jnp.arange(n_times) / n_times])
        steps = (
            jnp.arange(FREQUENCIES) + jax.random.uniform(jitter_key, (FREQUENCIES,))
        ) / FREQUENCIES
        phases = 2 * jnp.pi * cycles * steps[:, None] * times
        sizes = (steps + 0.03) ** (-uniform(exponent_key, noise.exponent) / 2)
        return jnp.concatenate([jnp.sin(phases), jnp.cos(phases)]) * jnp.tile(sizes, 2)[:, None]
