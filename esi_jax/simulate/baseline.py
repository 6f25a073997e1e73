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
KNEE = 0.005  # of the cut-off: below it, the spectrum is flat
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
            white across the channels, though not in time, and slowest in the brain's patterns.
        unfiltered: That of sensors whose own noise is independent at every instant.
        white: That of noise which is so altogether, as in many simulations.
        overstated: That of a level which is up to 30 times too high, as after a further filter.
    """

    cycles: Span = (0.5, 50)
    baseline_cycles: Span = (3, 50)
    shrinkage: Span = (0.2, 1)
    generators: Span = (0, 0.7)
    missing: int | float = 0.15
    known: int | float = 0.3
    unfiltered: int | float = 0.3
    white: int | float = 0
    overstated: int | float = 0

    def __post_init__(self) -> None:
        for name in ("cycles", "baseline_cycles"):
            require_span(f"simulator.baseline.{name}", getattr(self, name), 1e-3)
        require_span("simulator.baseline.shrinkage", self.shrinkage, 0.01, 1.0)
        require_span("simulator.baseline.generators", self.generators, 0.0, 1.0)
        for name in ("missing", "known", "unfiltered", "white", "overstated"):
            require_number(f"simulator.baseline.{name}", getattr(self, name), 0, 1)

    @exact
    def __call__(
        self, key: PRNGKeyArray, noise: Noise, head: Head, signal: Float[Array, "channels times"]
    ) -> tuple[Float[Array, "channels times"], Float[Array, ""]]:
        """Return the noise at `noise.snr_db`, and the level that a recording of it would state."""
        wave_key, pattern_key, shrinkage_key, missing_key, guess_key = jax.random.split(key, 5)
        n_channels, n_times = signal.shape
        missing_lot, known_lot, filter_lot, level_lot = jax.random.uniform(missing_key, (4,))
        is_coloured = known_lot >= self.known
        is_white = filter_lot < jnp.array([max(self.unfiltered, self.white), self.white])
        waves, sizes = self._waves(wave_key, noise, n_times, is_white)
        series = self._patterns(pattern_key, noise, head, is_coloured, sizes) @ waves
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
        measured *= jnp.where(level_lot < self.overstated, log_uniform(guess_key, (1, 30)), 1)
        return gain * own, jnp.where(is_missing, guess, measured)

    def _patterns(
        self,
        key: PRNGKeyArray,
        noise: Noise,
        head: Head,
        is_coloured: Bool[Array, ""],
        sizes: Float[Array, "2 waves"],
    ) -> Float[Array, "channels waves"]:
        """Return each wave's field, given its sizes in the sensors' noise and in the brain's."""
        normal_key, brain_key, share_key, place_key, size_key = jax.random.split(key, 5)
        flatter, steeper = sizes
        draws = jax.random.normal(normal_key, (2 * head.n_channels + GENERATORS, len(flatter)))
        (white, of_brain), eye = jnp.split(draws[GENERATORS:], 2), jnp.eye(head.n_channels)
        cortex, background = cortex_covariance(head), uniform(brain_key, noise.background)
        ridge = jnp.where(is_coloured, 1e-5, (1.001 - background) / (background + 1e-3))
        root = jnp.linalg.cholesky(cortex + ridge * eye)
        brain = root @ of_brain
        share = uniform(share_key, self.generators)
        places = jax.random.randint(place_key, (GENERATORS, 6), 0, head.n_columns)
        fields = head.lead_field.T[places].sum(1).T * jax.random.uniform(size_key, (GENERATORS,))
        few = fields @ draws[:GENERATORS] * jnp.sqrt(head.n_channels / (fields**2).sum())
        slow = jnp.sqrt((1 - share) * background) * brain + jnp.sqrt(share) * few
        coloured = jnp.sqrt((1 - share) * (1 - background)) * white * flatter + slow * steeper
        # Whitening leaves each pattern as slow as the brain's share in it.
        of_sensors = ridge * jax.scipy.linalg.cho_solve((root, True), white)
        fields = jnp.where(
            is_coloured, coloured, of_sensors * flatter + (white - of_sensors) * steeper
        )
        return fields * head.lead_field.any(1)[:, None]

    def _waves(
        self, key: PRNGKeyArray, noise: Noise, n_times: int, is_white: Bool[Array, "2"]
    ) -> tuple[Float[Array, "waves instants"], Float[Array, "2 waves"]]:
        """Return sines, cosines and impulses in the baseline and the sample, and two spectra.

        The flatter spectrum is the sensors', and the steeper the brain's. Slow waves lie closer
        together, since a drift from the baseline looks most like a source.
        """
        cycles_key, length_key, gap_key, jitter_key, exponent_key = jax.random.split(key, 5)
        cycles = log_uniform(cycles_key, self.cycles)
        length = log_uniform(length_key, self.baseline_cycles) / cycles
        before = -length * (jnp.linspace(0, 1, FITTED + HELD_OUT) + jax.random.uniform(gap_key))
        times = jnp.concatenate([before[::-1], jnp.arange(n_times) / n_times])
        steps = jnp.arange(FREQUENCIES) + jax.random.uniform(jitter_key, (FREQUENCIES,))
        frequencies = (steps / FREQUENCIES) ** 2
        phases = 2 * jnp.pi * cycles * frequencies[:, None] * times
        exponents = jnp.sort(uniform(exponent_key, noise.exponent, (2,)))[:, None]
        powers = steps * (frequencies + KNEE) ** -exponents  # a wave's band widens with its step
        sizes = ~is_white[:, None] * jnp.sqrt(powers / powers.sum(1, keepdims=True))
        waves = jnp.concatenate([jnp.sin(phases), jnp.cos(phases), jnp.eye(len(times))])
        impulses = jnp.outer(is_white, jnp.ones(len(times)))
        return waves, jnp.concatenate([sizes, sizes, impulses], 1)
