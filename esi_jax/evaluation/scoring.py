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
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from esi_jax.evaluation.calibration import Statement, statements
from esi_jax.evaluation.contenders import Contender, Reader
from esi_jax.evaluation.test_sets import Estimates, StoredSamples
from esi_jax.head import Head
from esi_jax.losses import with_fitted_gain
from esi_jax.methods import applying
from esi_jax.methods.signs import amplitudes
from esi_jax.metrics import Case, score
from esi_jax.metrics.registry import ON_HOST, WITHOUT_SOURCES, MetricLike, name_of, score_on_host
from esi_jax.peaks import Peak
from esi_jax.simulate import Mixture, Sample, Simulator, Stream, draw_batch
from esi_jax.simulate.simulator import for_stream
from esi_jax.support.compiling import exact, jit_for_one_use
from esi_jax.support.errors import InputError, one_line
from esi_jax.support.estimates import scaled
from esi_jax.support.notes import announce

BATCH_VALUES = 4_000_000  # source values in one batch
EXAMPLES = 2
_draw = jit_for_one_use(draw_batch, static_argnums=0)
_with_fitted_gain = jax.jit(exact(with_fitted_gain))
PerSample = Float[np.ndarray, "samples"]


class Scored(NamedTuple):
    """Each method's scores on each sample, and the first few samples' sources for figures.

    Attributes:
        seconds: For one sample, once compiled.
        depth_mm: The mean depth of a sample's centres.
        numbers: Of the samples, in their stream or test set. One with no score is left out.
        stated: What each method said of its own uncertainty, and whether that held.
        from_deep_point_mm: The mean distance of a sample's centres from Deep-MEG's deep point,
            the source that lies farthest from the sensors on average.
    """

    scores: dict[str, dict[str, PerSample]]
    seconds: dict[str, float]
    depth_mm: PerSample
    examples: dict[str, Float[np.ndarray, "examples sources times"]]
    numbers: Int[np.ndarray, "samples"]
    stated: dict[str, list[Statement]]
    from_deep_point_mm: PerSample

    def of(self, names: Mapping[str, str]) -> "Scored":
        """Return the results of some methods alone. `names` gives each new name its present one."""

        def picked(by_method: Mapping[str, Any], *kept: str) -> dict[str, Any]:
            pairs = [*zip(kept, kept, strict=True), *names.items()]
            return {new: by_method[old] for new, old in pairs}

        own = {key: picked(getattr(self, key)) for key in ("scores", "seconds", "stated")}
        return self._replace(examples=picked(self.examples, "truth"), **own)  # type: ignore[arg-type]

    def coverage(self, method: str) -> float | None:
        """Return the share of its 90% regions that hold their source, if it states any."""
        held = [one.held for one in self.stated[method] if one.about == "region"]
        return float(np.mean(held)) if held else None


class Computed(NamedTuple):
    """Estimates that were made elsewhere, which are scored as they are and take no time."""

    estimates: Estimates
    reader: Reader


# Solvers factor small matrices, and BLAS's idle threads would spin on the cores that XLA needs.
@threadpool_limits.wrap(limits=1, user_api="blas")
def score_methods(
    solvers: Mapping[str, Contender | Computed],
    simulator: Simulator | Mixture | StoredSamples,
    head: Head,
    seed: int,
    n_samples: int,
    metrics: Sequence[MetricLike],
    stream: Stream = Stream.TEST,
) -> Scored:
    """Run every solver, at the true noise level, on the start of one of the seed's streams."""
    simulator, head = for_stream(simulator, stream), head.bare()
    n_batches = -(-n_samples // _largest_batch(simulator, head))
    size = -(-n_samples // n_batches)
    deep_point = cdist(head.positions, head.sensor_positions).mean(1).argmax()
    depths = np.stack([head.depths, cdist(head.positions[deep_point, None], head.positions)[0]])
    judge = _Judge(head, simulator.sfreq, metrics)
    scores: dict = {name: defaultdict(list) for name in solvers}
    stated: dict[str, list[Statement]] = {name: [] for name in solvers}
    examples: dict[str, np.ndarray] = {}
    seconds, broken = dict.fromkeys(solvers, 0.0), dict.fromkeys(solvers, 0)
    sample_depths, has_source, programs = [], [], {}
    style: Any = {"unit": "sample", "unit_scale": size, "leave": False, "delay": 2}
    for start in tqdm(range(0, n_samples, size), "Scoring", mininterval=1, **style):
        indices, count = start + np.arange(size, dtype=np.int32), min(size, n_samples - start)
        sample = jax.device_get(_batch(simulator, stream.key(seed), indices, head))
        has_source.append(sample.active.any(1))
        sample_depths.append(
            (depths[:, sample.centres] * sample.active).sum(2) / np.maximum(sample.active.sum(1), 1)
        )
        examples.setdefault("truth", as_maps(sample.sources[:EXAMPLES], head))
        level, last = sample.noise_level[:, None, None], None
        sensors = jax.device_put(sample.sensors / level)
        for name, one in solvers.items():
            if isinstance(one, Computed):
                output, seconds[name] = one.estimates.take(indices, 0, mode="clip"), math.nan
            elif one.solver is None:
                output, seconds[name] = sample.sources, math.nan
            elif one.solver is not last:  # contenders that differ in their peaks alone share it
                if name not in programs:
                    programs[name] = applying.compiled(one.solver, sensors)
                began = time.perf_counter()
                output = jax.device_get(programs[name](one.solver, sensors))
                seconds[name] += (time.perf_counter() - began) / (n_batches * size)
                output = scaled(output, level)
            last = getattr(one, "solver", None)
            estimates, batch, said = judge(one, output, sample, count)
            broken[name] += int((~np.isfinite(estimates[:count]).all((1, 2))).sum())
            if name not in examples:
                examples[name] = as_maps(np.nan_to_num(estimates[:EXAMPLES]), head)
            stated[name] += said
            for metric, values in batch.items():
                scores[name][metric].append(values)
    announce(
        f"{name} gave values that are not finite on {count} of {n_samples} samples, which get each "
        "metric's worst value. Give 0 for a source that has no estimate."
        for name, count in broken.items()
        if count
    )
    is_scored = any(name_of(metric) in WITHOUT_SOURCES for metric in metrics)
    kept = np.flatnonzero(np.concatenate(has_source)[:n_samples] | is_scored)
    joined = {
        name: {metric: np.concatenate(row[metric])[kept] for metric in map(name_of, metrics)}
        for name, row in scores.items()
    }
    depth_mm, from_deep_point_mm = np.concatenate(sample_depths, 1)[:, kept]
    return Scored(joined, seconds, depth_mm, examples, kept, stated, from_deep_point_mm)


class _Judge:
    """Scores a method's outputs for a batch: on the device, and on the host where peaks count."""

    def __init__(self, head: Head, sfreq: float, metrics: Sequence[MetricLike]) -> None:
        self._head, self._known, self._sfreq = head, jax.device_get(head.as_known()), sfreq
        self._on_host = [x for x in metrics if isinstance(x, str) and x in ON_HOST]
        self._on_device = tuple(x for x in metrics if x not in self._on_host)

    def __call__(
        self, contender: Contender | Computed, outputs: Any, samples: Sample, count: int
    ) -> tuple[np.ndarray, dict[str, PerSample], list[Statement]]:
        """Return the estimates, their scores, and the statements of the first `count`."""
        reader, head = contender.reader, self._head
        each = [
            jax.tree.map(lambda x, n=n: x[n], (outputs, samples))
            for n in range(len(samples.active))
        ]
        estimates = np.array([reader.estimate(output, head.n_columns) for output, _ in each])
        if getattr(contender, "is_statistic", False):  # R² would hold its lack of a size against it
            estimates = np.asarray(_with_fitted_gain(estimates, samples.sensors, head))
        scores: dict[str, Any] = {}
        if self._on_device:
            batch = _score_batch(estimates, outputs, samples, head, self._sfreq, self._on_device)
            # These are not defined without a true source.
            scores = {
                k: np.where(samples.active.any(1), np.float64(x), np.nan) for k, x in batch.items()
            }
        said: list[Statement] = []
        scores |= {name: np.full(len(each), np.nan) for name in self._on_host}
        states_more = not isinstance(outputs, np.ndarray)
        for number, (output, sample) in enumerate(
            each[: count * bool(self._on_host or states_more)]
        ):
            is_truth = isinstance(contender, Contender) and contender.solver is None
            peaks = _true_peaks(sample) if is_truth else reader.peaks(output, estimates[number])
            case = Case(estimates[number], sample, self._known, self._sfreq, output, peaks)
            for name in self._on_host:
                scores[name][number] = score_on_host(case, name)
            said += statements(case._replace(head=reader.seen), reader.rule.reach_mm)
        return estimates, scores, said


def _true_peaks(sample: Sample) -> list[Peak]:
    rows = np.flatnonzero(sample.active)
    return [Peak(int(sample.centres[row]), np.asarray(sample.centres_mm[row])) for row in rows]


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


def as_maps(values: Float[Any, "batch columns times"], head: Head) -> np.ndarray:
    """Return one signed row for each source, to draw, also from free dipoles and their sites."""
    count = head.n_sources
    if values.shape[1] == count:
        return np.asarray(values)
    return np.array(
        [amplitudes(x[: 3 * count], np.ones((count, 3)), "main") for x in np.asarray(values)]
    )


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
