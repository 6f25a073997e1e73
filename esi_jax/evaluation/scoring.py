"""Stream held-out samples through methods and metrics."""

import functools
import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from esi_jax.evaluation.contenders import Contender
from esi_jax.evaluation.test_sets import Estimates, StoredSamples
from esi_jax.head import Head
from esi_jax.losses import with_fitted_gain
from esi_jax.methods import applying, sources_of
from esi_jax.metrics import Case, score
from esi_jax.metrics.common import one_row_each
from esi_jax.metrics.registry import MetricLike, name_of
from esi_jax.patches.posterior import FOUND_ABOVE, Posterior, credible_regions
from esi_jax.simulate import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.simulate.simulator import for_stream
from esi_jax.support.compiling import exact, jit_for_one_use
from esi_jax.support.errors import InputError, one_line
from esi_jax.support.estimates import scaled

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
    solvers: Mapping[str, Contender | Estimates],
    simulator: Simulator | Mixture | StoredSamples,
    head: Head,
    seed: int,
    n_samples: int,
    metrics: Sequence[MetricLike],
    stream: Stream = Stream.TEST,
) -> Scored:
    """Run every solver, at the true noise level, on the start of one of the seed's streams.

    Estimates that were computed elsewhere are scored as they are, and take no time.
    """
    simulator = for_stream(simulator, stream)
    n_batches = -(-n_samples // _largest_batch(simulator, head))
    size = -(-n_samples // n_batches)
    depths = np.asarray(head.depths)
    scores: dict = {name: defaultdict(list) for name in solvers}
    examples: dict[str, np.ndarray] = {}
    regions, has_source = defaultdict(list), []
    seconds, sample_depths, compiled = dict.fromkeys(solvers, 0.0), [], {}
    style: Any = {"unit": "sample", "unit_scale": size, "leave": False, "delay": 2}
    for start in tqdm(range(0, n_samples, size), "Scoring", mininterval=1, **style):
        indices = start + np.arange(size, dtype=np.int32)
        sample = _batch(simulator, stream.key(seed), indices, head)
        active = np.asarray(sample.active)
        has_source.append(active.any(1))
        sample_depths.append(
            (depths[sample.centres] * active).sum(1) / np.maximum(active.sum(1), 1)
        )
        examples.setdefault("truth", as_maps(sample.sources[:EXAMPLES], head))
        level = sample.noise_level[:, None, None]
        sensors = (sample.sensors / level).block_until_ready()
        for name, contender in solvers.items():
            if isinstance(contender, Contender):
                solver, is_statistic, states_regions = contender
                if name not in compiled:
                    compiled[name] = applying.compiled(solver, sensors)
                began = time.perf_counter()
                result = jax.block_until_ready(compiled[name](solver, sensors))
                seconds[name] += (time.perf_counter() - began) / (n_batches * size)
            else:
                result, seconds[name] = contender.take(indices, 0, mode="clip") / level, math.nan
                is_statistic = states_regions = False
            result = scaled(result, level)
            estimates = as_signed_sources(sources_of(result), head)
            if isinstance(result, Posterior) and states_regions:
                regions[name].append(
                    np.asarray(_count_regions(result, sample))[: n_samples - start]
                )
            if is_statistic:  # R² would hold the lack of an amplitude against it
                estimates = _with_fitted_gain(estimates, sample.sensors, head)
            examples.setdefault(name, as_maps(estimates[:EXAMPLES], head))
            batch = _score_batch(estimates, result, sample, head, simulator.sfreq, tuple(metrics))
            for metric in map(name_of, metrics):
                scores[name][metric].append(np.asarray(batch[metric], float))
    # No metric is defined without a true source. Such samples count against coverage alone.
    kept = np.flatnonzero(np.concatenate(has_source)[:n_samples])
    joined = {
        name: {metric: np.concatenate(parts)[kept] for metric, parts in row.items()}
        for name, row in scores.items()
    }
    counts = {name: np.concatenate(parts).sum(0) for name, parts in regions.items()}
    coverage = {name: float(held / stated) for name, (stated, held) in counts.items() if stated}
    return Scored(joined, seconds, np.concatenate(sample_depths)[kept], examples, coverage)


def first_samples(simulator: Simulator | Mixture, head: Head, seed: int, count: int) -> Sample:
    """Those that `score_methods` tests on, in the host's memory."""
    size = min(_largest_batch(simulator, head), count)
    batches = [
        jax.device_get(_batch(simulator, Stream.TEST.key(seed), start + np.arange(size), head))
        for start in range(0, count, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def _largest_batch(simulator: Any, head: Head) -> int:
    return int(np.clip(BATCH_VALUES // (head.n_sources * simulator.n_times), 1, 50))


def _batch(simulator: Any, key: jax.Array, indices: np.ndarray, head: Head) -> Sample:
    if isinstance(simulator, StoredSamples):
        return simulator.batch(indices)
    draw = draw_batch if isinstance(head.lead_field, jax.core.Tracer) else _draw
    return draw(simulator, key, jnp.asarray(indices), head)


class _UnknownOutput:
    """Stands for a method's output before there is one. Reading it raises `NotImplementedError`."""

    def __getattr__(self, *_: Any) -> Any:
        raise NotImplementedError

    __iter__ = __getitem__ = __getattr__


def require_usable_metrics(metrics: Sequence[MetricLike], simulator: Any, head: Head) -> None:
    """Refuse a user's metric that does not give one number under `jit`, without compiling."""

    def trace(metric: MetricLike, head: Head) -> Any:
        batch = _batch(simulator, jax.random.key(0), np.arange(1), head)
        sample = jax.tree.map(lambda x: x[0], batch)
        return score(
            Case(sample.sources, sample, head, simulator.sfreq, _UnknownOutput()), [metric]
        )

    for metric in (one for one in metrics if not isinstance(one, str)):
        try:
            jax.eval_shape(functools.partial(trace, metric), head)
        except InputError:
            raise
        except NotImplementedError:  # only the method's own output can tell
            continue
        except (TypeError, AttributeError, IndexError) as error:
            raise InputError(
                f"the metric {name_of(metric)} must be a function of one Case, written in "
                f"jax.numpy ({one_line(error)[:150]})"
            ) from error


def as_maps(values: Float[jax.Array, "batch columns times"], head: Head) -> np.ndarray:
    """Return one row for each source, to draw."""
    return np.array([one_row_each(x, head) for x in as_signed_sources(values, head)])


def as_signed_sources(estimates: Float[jax.Array, "batch columns times"], head: Head) -> jax.Array:
    """With one row for each source, also from free dipoles and any `sites` after them."""
    if estimates.shape[1] < 3 * head.n_sources or head.n_orientations > 1:
        return estimates
    return _along_main_direction(estimates[:, : 3 * head.n_sources])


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


@functools.partial(jax.jit, static_argnums=(4, 5))
def _score_batch(
    estimates: jax.Array,
    outputs: Any,
    samples: Sample,
    head: Head,
    sfreq: float,
    metrics: tuple[MetricLike, ...],
) -> dict[str, jax.Array]:
    def score_one(one: tuple[jax.Array, Any, Sample]) -> dict[str, jax.Array]:
        return score(Case(one[0], one[2], head, sfreq, one[1]), metrics)

    return jax.lax.map(score_one, (estimates, outputs, samples))
