"""Stream held-out samples through methods and metrics."""

import functools
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from esi_jax.evaluation.contenders import Contender
from esi_jax.head import Head
from esi_jax.losses import with_fitted_gain
from esi_jax.methods import apply, sources_of
from esi_jax.metrics import Case, score
from esi_jax.metrics.registry import MetricLike, name_of
from esi_jax.patches.posterior import FOUND_ABOVE, Posterior, credible_regions
from esi_jax.simulate import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.support.compiling import exact, jit_for_one_use
from esi_jax.support.errors import require

BATCH_VALUES = 4_000_000  # source values in one batch
EXAMPLES = 2
_draw = jit_for_one_use(draw_batch, static_argnums=0)
_with_fitted_gain = jax.jit(exact(with_fitted_gain))
PerSample = Float[np.ndarray, "samples"]


class Scored(NamedTuple):
    """Each method's scores on each sample, and the first few samples' sources for figures.

    `depth_mm` is the mean depth of a sample's centres. `seconds` is for one sample, once compiled.
    `coverage` is the share of stated 90% regions that hold a true centre.
    """

    scores: dict[str, dict[str, PerSample]]
    seconds: dict[str, float]
    depth_mm: PerSample
    examples: dict[str, Float[np.ndarray, "examples sources times"]]
    coverage: dict[str, float]


# Solvers factor small matrices, and BLAS's idle threads would spin on the cores that XLA needs.
@threadpool_limits.wrap(limits=1, user_api="blas")
def score_methods(
    solvers: Mapping[str, Contender],
    simulator: Simulator | Mixture,
    head: Head,
    seed: int,
    n_samples: int,
    metrics: Sequence[MetricLike],
    stream: Stream = Stream.TEST,
) -> Scored:
    """Run every solver, at the true noise level, on the start of one of the seed's streams."""
    largest = int(np.clip(BATCH_VALUES // (head.n_sources * simulator.n_times), 1, 50))
    n_batches = -(-n_samples // largest)
    size = -(-n_samples // n_batches)
    depths = np.asarray(head.depths)
    scores: dict = {name: defaultdict(list) for name in solvers}
    examples: dict[str, np.ndarray] = {}
    regions, has_source = defaultdict(list), []
    seconds, sample_depths, compiled = dict.fromkeys(solvers, 0.0), [], {}
    for start in tqdm(range(0, n_samples, size), unit="batch", leave=False, delay=5, mininterval=1):
        sample = _draw(simulator, stream.key(seed), start + jnp.arange(size), head)
        active = np.asarray(sample.active)
        has_source.append(active.any(1))
        sample_depths.append(
            (depths[sample.centres] * active).sum(1) / np.maximum(active.sum(1), 1)
        )
        examples.setdefault("truth", np.asarray(sample.sources[:EXAMPLES]))
        level = sample.noise_level[:, None, None]
        sensors = (sample.sensors / level).block_until_ready()
        for name, (solver, is_statistic, states_regions) in solvers.items():
            if name not in compiled:
                compiled[name] = apply.lower(solver, sensors).compile()
            began = time.perf_counter()
            result = jax.block_until_ready(compiled[name](solver, sensors))
            seconds[name] += (time.perf_counter() - began) / (n_batches * size)
            estimates = sources_of(result) * level
            if estimates.shape[1] >= 3 * head.n_sources:  # free dipoles, then any `sites`
                estimates = _along_main_direction(estimates[:, : 3 * head.n_sources])
            if isinstance(result, Posterior) and states_regions:
                regions[name].append(
                    np.asarray(_count_regions(result, sample))[: n_samples - start]
                )
            if is_statistic:  # R² would hold the lack of an amplitude against it
                estimates = _with_fitted_gain(estimates, sample.sensors, head)
            examples.setdefault(name, np.asarray(estimates[:EXAMPLES]))
            batch = _score_batch(estimates, sample, head, simulator.sfreq, tuple(metrics))
            for metric in map(name_of, metrics):
                scores[name][metric].append(np.asarray(batch[metric], float))
    # No metric is defined without a true source. Such samples count against coverage alone.
    kept = np.flatnonzero(np.concatenate(has_source)[:n_samples])
    require(len(kept), f"none of the {n_samples} samples has a source; draw more of them")
    joined = {
        name: {metric: np.concatenate(parts)[kept] for metric, parts in row.items()}
        for name, row in scores.items()
    }
    counts = {name: np.concatenate(parts).sum(0) for name, parts in regions.items()}
    coverage = {name: float(held / stated) for name, (stated, held) in counts.items() if stated}
    return Scored(joined, seconds, np.concatenate(sample_depths)[kept], examples, coverage)


@jax.jit
@exact
def _along_main_direction(columns: Float[jax.Array, "batch columns times"]) -> jax.Array:
    """Of free dipoles, signed by the first of their three columns, which is along the normal."""
    vectors = columns.reshape(len(columns), -1, 3, columns.shape[2])
    main = jnp.linalg.eigh(vectors @ vectors.mT)[1][..., -1]
    return jnp.einsum("bso,bsot->bst", main * jnp.where(main[..., :1] < 0, -1, 1), vectors)


@jax.jit
def _count_regions(posterior: Posterior, sample: Sample) -> jax.Array:
    """For each sample, the 90% regions stated and those among them that hold a true centre."""
    stated = posterior.presence > FOUND_ABOVE
    holds = jnp.take_along_axis(credible_regions(posterior.centres), sample.centres[:, None], 2)
    return jnp.stack([stated.sum(1), (stated & (holds & sample.active[:, None]).any(2)).sum(1)], 1)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _score_batch(
    estimates: jax.Array, samples: Sample, head: Head, sfreq: float, metrics: tuple[MetricLike, ...]
) -> dict[str, jax.Array]:
    def score_one(pair: tuple[jax.Array, Sample]) -> dict[str, jax.Array]:
        return score(Case(pair[0], pair[1], head, sfreq), metrics)

    return jax.lax.map(score_one, (estimates, samples))
