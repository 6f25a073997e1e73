"""Spikes and resting rhythms from a Jansen-Rit network, integrated once and drawn from after."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.spatial.distance import cdist

from esi_jax.head import Head
from esi_jax.head.pytree import EXACT
from esi_jax.simulate import jansen_rit
from esi_jax.simulate.noise import scale_to_snr
from esi_jax.simulate.spans import Span, require_span, uniform
from esi_jax.simulate.waveforms import Courses, Times, Waveform
from esi_jax.support.cache import cached_arrays
from esi_jax.support.errors import require, require_number
from esi_jax.support.files import fingerprint
from esi_jax.support.specs import DERIVED

SPIKE_MV = 8.0
SETTLING_S = 1.0
BANK_S = 8.0
MAX_REGIONS = 512
FALL_OFF_MM = 25.0


@dataclass(frozen=True, eq=False)
class _Network:
    """The settings of the network behind a bank.

    Attributes:
        connectome: Weights between the head's sources, or their file. With `None`, up to 512
            sources over the head form a network whose weights fall by e every 25 mm.
        coupling: The mean sum of the weights into a region.
        noise: See `jansen_rit.integrate`.
    """

    connectome: Any = None
    coupling: int | float = 1.0
    noise: int | float = 0.003

    def _simulate(
        self, head: Head, spiking_every: int, n_times: int, sfreq: int | float
    ) -> tuple[Float[Array, "regions samples"], Int[Array, "sources"]]:
        """Return every region's output at `sfreq`, and the region of each source."""
        require_number("the neural mass's coupling", self.coupling)
        require_number("the neural mass's noise", self.noise)
        if self.connectome is None:
            hubs = np.random.default_rng(0).permutation(head.n_sources)[:MAX_REGIONS]
            positions = np.asarray(head.positions, float)
            distances = cdist(positions, positions[hubs])
            weights, regions = np.exp(-distances[hubs] / FALL_OFF_MM), distances.argmin(1)
        else:
            require(
                len(self.connectome) == head.n_sources,
                f"the connectome has {len(self.connectome)} regions, the head {head.n_sources}",
            )
            weights, regions = np.array(self.connectome, float), np.arange(head.n_sources)
        np.fill_diagonal(weights, 0)
        weights *= self.coupling / max(weights.sum(1).mean(), 1e-12)
        gain = np.full(len(weights), jansen_rit.RESTING_GAIN)
        if spiking_every:
            gain[::spiking_every] = jansen_rit.SPIKING_GAIN
        wanted = SETTLING_S + np.arange(int(BANK_S * sfreq) + n_times) / sfreq
        n_samples = math.ceil(wanted[-1] * jansen_rit.SFREQ) + 1
        arguments = (spiking_every, gain, weights, self.noise, n_samples)
        output = cached_arrays(
            f"neural-mass-{fingerprint(*arguments)}",
            lambda: {"output": np.float32(jansen_rit.integrate(*arguments))},
        )["output"]
        known = np.arange(n_samples) / jansen_rit.SFREQ
        resampled = np.array([np.interp(wanted, known, row) for row in output], np.float32)
        return jnp.asarray(resampled), jnp.asarray(regions)


@dataclass(frozen=True, eq=False)
class Spikes(_Network, Waveform):
    """Clips around the spikes (peaks of 8 mV or more) of regions whose gain A is 3.6.

    Departure: the paper integrates the network once for each spiking region. Here every
    sixteenth region spikes in one run, and any patch may take any clip.
    """

    clips: Float[Array, "clips window"] | None = field(default=None, metadata=DERIVED)

    def prepare(self, head: Head, times: Times) -> "Spikes":
        n_times = len(times)
        require(n_times > 1, "spikes need simulator.n_times above 1")
        output, _ = self._simulate(head, 16, 2 * n_times, 1 / float(times[1]))
        clips = []
        for trace in np.asarray(output[::16]):
            middle = trace[1:-1]
            peaks = 1 + np.flatnonzero(
                (middle >= SPIKE_MV) & (middle > trace[:-2]) & (middle >= trace[2:])
            )
            level = (trace - np.median(trace)) / np.ptp(trace)
            clips += [
                level[p - n_times : p + n_times]
                for p in peaks
                if n_times <= p <= len(trace) - n_times
            ]
        require(clips, "the neural mass never spiked; raise its coupling or its noise")
        return replace(self, clips=jnp.asarray(np.stack(clips)))

    def __call__(self, key: PRNGKeyArray, count: int, times: Times) -> Courses:
        if self.clips is None:
            raise RuntimeError("call `prepare(head)` on the simulator first")
        n_times = len(times)
        which, where = jax.random.uniform(key, (2, count, 1))
        # The spike lands anywhere in the middle half of the sample.
        starts = (n_times * (0.25 + 0.5 * where)).astype(int)
        return self.clips[(which * len(self.clips)).astype(int), starts + jnp.arange(n_times)]


@dataclass(frozen=True, eq=False)
class RestingActivity(_Network):
    """The alpha rhythm of all regions, `snr_db` below the patches as the sensors see them."""

    snr_db: Span = 15
    bank: Float[Array, "regions samples"] | None = field(default=None, metadata=DERIVED)
    regions: Int[Array, "sources"] | None = field(default=None, metadata=DERIVED)

    def prepare(self, head: Head, n_times: int, sfreq: int | float) -> "RestingActivity":
        require_span("simulator.background.snr_db", self.snr_db, -100.0, 200.0)
        output, regions = self._simulate(head, 0, n_times, sfreq)
        return replace(self, bank=output - output.mean(1, keepdims=True), regions=regions)

    def __call__(
        self, key: PRNGKeyArray, head: Head, signal: Float[Array, "channels times"]
    ) -> Float[Array, "channels times"]:
        if self.bank is None or self.regions is None:
            raise RuntimeError("call `prepare(head)` on the simulator first")
        start_key, snr_key = jax.random.split(key)
        n_times = signal.shape[1]
        start = jax.random.randint(start_key, (), 0, self.bank.shape[1] - n_times + 1)
        fields = jax.ops.segment_sum(head.lead_field.T, self.regions, len(self.bank)).T
        clip = jax.lax.dynamic_slice_in_dim(self.bank, start, n_times, axis=1)
        activity = jnp.matmul(fields, clip, precision=EXACT)
        return scale_to_snr(activity, signal, uniform(snr_key, self.snr_db))
