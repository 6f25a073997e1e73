"""`evaluate`."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from esi_jax.api.heads import as_head
from esi_jax.api.job import Job
from esi_jax.api.simulators import SimulatorLike, as_simulator, prepared, require_samples_fit
from esi_jax.evaluation import statistics
from esi_jax.evaluation.contenders import Contender, Reader
from esi_jax.evaluation.levels import at_level, head_at_level, kept_at_level
from esi_jax.evaluation.scoring import Computed, require_usable_metrics, score_methods
from esi_jax.evaluation.test_sets import holds_estimates, read_estimates, read_test_set
from esi_jax.head import Head
from esi_jax.head.model import origin_of
from esi_jax.head.space import SourceSpace
from esi_jax.methods import Method, MethodLike
from esi_jax.methods.opening import open_seeds
from esi_jax.metrics.registry import MetricLike, listed_metrics, name_of
from esi_jax.runs.results import replacing_result, require_output_free
from esi_jax.support.errors import InputError, require, require_choice, require_count, some
from esi_jax.support.keywords import checked_keywords, given
from esi_jax.support.memory import require_room
from esi_jax.support.outputs import write_csv
from esi_jax.support.specs import defaults_of, describe

log = logging.getLogger(__name__)
SCORE_BYTES = 150  # for each cell of the table, in all the forms that it takes
SCORED_COPIES = 12  # of one sample, with its estimate and what the metrics make of them
Methods = Mapping[str, MethodLike | Sequence[MethodLike]] | Sequence[MethodLike] | MethodLike


@checked_keywords
def evaluate(
    methods: Methods = ("leadnet", "sloreta", "champagne"),
    *,
    head: Head | str | None = None,
    simulator: SimulatorLike = "erp",
    samples: int = 100,
    metrics: Sequence[MetricLike] | MetricLike | None = None,
    vary: str | None = None,
    levels: Sequence[Any] = (),
    options: Mapping[str, Mapping[str, Any]] | None = None,
    whiten: bool = True,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    job: Job | None = None,
    test_set: str | os.PathLike[str] | None = None,
    head_error: str = "auto",
    orientation: str | None = None,
    halves_by: str = "depth",
) -> pd.DataFrame:
    """Score methods on the same held-out simulations.

    Args:
        methods: By label, or as a list: solvers' names, `leadnet`, `cednet_paper_v1`, `oracle`,
            `chance`, runs or their folders, and your own functions `(sensors, head) -> sources`.
            These get channels × times with noise of variance 1, and return sources × times. Under a
            label, a list of runs is one method with several seeds.
        head: From `make_head`, or a name. By default that of the runs, else `template_eeg`.
        simulator: From `make_simulator`, put together from parts, or a name.
        samples: Simulations at each level.
        metrics: Names from `esi_jax.metrics.METRICS`; `None` is all. Distances are in mm. A
            function from a `metrics.Case` to a number is a metric too, and so is its name, as
            `module.function`.
        vary: What `levels` sets: `snr` (dB), `extent` (cm²), `depth` (mm), `count`, `correlation`,
            the true `skull` (S/m), an `electrode_shift` of the whole cap or helmet (mm), or the
            share of `dropped_channels`.
        levels: Its values.
        options: Each method's own, by its label or name; under `runs`, those of every run.
        whiten: Tell methods that serve any head the noise's covariance, not only its level.
        seed: Of the simulations, which no training with any seed has seen.
        out: A folder for tables, significance tests and a report; `None` writes nothing.
        job: What the command adds: the config to record.
        test_set: A folder of `esi-jax simulate`, which brings the head and all the samples. A
            method may then be the estimates that were computed from it elsewhere: an array of
            samples × sources × times, or its `.npy`, `.npz` or `.mat` file.
        head_error: As in `localize`, for the methods that allow for it. `auto` is `population`
            with `true_heads` on the template, and else `none`.
        orientation: `free` gives the solvers free dipoles on such a head, and `fixed` gives every
            method the template's folds.
        halves_by: What splits `summary.csv` in `out` into a cortical and a deep half: `depth`, or,
            as in Deep-MEG (§4.5), nearness to the `deep_point`, the source that lies farthest from
            the sensors on average. On the template that is at the base of the frontal lobes.

    Returns:
        A row for each method and simulation: `method`, `sample`, `depth_mm`, a column for each
        metric, `level` with `vary`, and `seed` with a list of runs. A sample with no compact source
        has a row only with `precision` or `f1`. `attrs["calibration"]` lists how often the stated
        probabilities, regions and spreads came true.

    Example:
        >>> head = esi_jax.make_head(n_sources=100)
        >>> scores = esi_jax.evaluate(["mne", "sloreta"], head=head, samples=4, metrics="rmse")
        >>> scores.columns.tolist()
        ['method', 'sample', 'depth_mm', 'rmse']
    """
    metrics = listed_metrics(metrics)
    require_count("samples", samples, minimum=2)
    require_count("seed", seed, minimum=0)
    levels = list(levels) if isinstance(levels, Sequence | np.ndarray) else [levels]
    levels = [describe(x) for x in levels if x is not None]
    require((vary is None) == (not levels), "vary= and levels=[...] go together")
    require_choice("orientation", orientation or "fixed", ["fixed", "free"])
    require_choice("halves_by", halves_by, ["depth", "deep_point"])
    require(out is not None or halves_by == "depth", "halves_by= splits the summary in out=")
    stored, labels = None, _labelled(methods)
    computed = {label: x for label, x in labels.items() if holds_estimates(x)}
    require(test_set or not computed, f"the estimates of {some(list(computed))} need test_set=")
    if test_set is not None:
        own = {"head": head, "vary": vary, "simulator": simulator, "samples": samples, "seed": seed}
        defaults = defaults_of(evaluate) | {"head": None, "simulator": "erp"}
        clashes = [
            name for name, x in own.items() if x is not defaults[name] and x != defaults[name]
        ]
        require(not clashes, f"test_set= brings its own samples; leave out {some(clashes)}")
        stored, head = read_test_set(test_set)
        samples, shape = len(stored.samples.sources), stored.samples.sources.shape
        computed = {label: read_estimates(x, label, shape) for label, x in computed.items()}
    opened, columns = _opened(methods, computed, options)
    simulator = as_simulator(simulator)
    values = {str(x): x for x in levels} or {"": None}
    varied = {k: at_level(simulator, vary, x) if vary else simulator for k, x in values.items()}
    head, max_gb = _head_of(opened, head), job.max_gb if job else None
    size = SCORE_BYTES * int(samples) * len(columns) * len(values) * (len(metrics) + 4)
    require_room(size, max_gb, f"the table of samples={samples}", "lower it", on_device=False)
    if out is not None:
        folder, origin = Path(out).expanduser().absolute(), origin_of(head)
        if origin is None:
            raise InputError("out= needs a head as make_head returns it, to draw its sources")
        asked = {"methods": list(columns), "simulator": simulator, "samples": samples, "seed": seed}
        asked |= {"vary": vary, "levels": levels, "options": options, "whiten": whiten}
        asked |= given({"test_set": test_set, "orientation": orientation})
        asked |= {"head_error": head_error, "halves_by": halves_by}
        job = job or Job(describe(asked | {"head": head.lead_field.shape}))
        require_output_free(folder, "evaluate", job.config)
    ready = {level: stored or prepared(one, head) for level, one in varied.items()}
    for one in ready.values():
        require_samples_fit(one, head, 1, f"simulator.n_times={one.n_times}", max_gb, SCORED_COPIES)
    require_usable_metrics(metrics, next(iter(ready.values())), head.bare())
    kept = {level: kept_at_level(head, vary, x, seed) for level, x in values.items()}
    noise = (stored or getattr(next(iter(ready.values())), "noise", None)) if whiten else None
    results = {}
    contenders: dict[str, Contender] = {}
    for level, one in ready.items():
        log.info("Scoring %d samples%s", samples, level and f" at {vary}={level}")
        true = head_at_level(head, vary, values[level])
        if not contenders or vary == "dropped_channels":
            contenders = {
                k: Contender.of(x, true, noise, kept[level], head_error, orientation)
                for k, x in opened.items()
            }
        others = {label: Computed(x, Reader.of(true)) for label, x in computed.items()}
        results[level] = score_methods(contenders | others, one, true, seed, samples, metrics)
        require(
            len(results[level].numbers),
            f"none of the {samples} samples has a source; draw more of them, or ask for f1",
        )
    if out is not None and origin and job:
        space, names = origin.whitened.model.space, list(map(name_of, metrics))
        _write(folder, job, space, results, names, columns, halves_by)
    frame = pd.DataFrame([row | columns[row["method"]] for row in statistics.sample_rows(results)])
    frame.attrs["calibration"] = statistics.calibration_table(results)
    if vary is None:
        return frame.drop(columns="level")
    shown = {level: tuple(x) if isinstance(x, list) else x for level, x in values.items()}
    return frame.assign(level=[shown[level] for level in frame["level"]])


def _labelled(methods: Any) -> dict[str, Any]:
    """Those that have a label, or a name that serves as one."""
    if isinstance(methods, Mapping):
        return {str(label): method for label, method in methods.items()}
    listed = methods if isinstance(methods, list | tuple) else [methods]
    is_named = [isinstance(x, str | os.PathLike) for x in listed]
    require(
        all(named or not holds_estimates(x) for x, named in zip(listed, is_named, strict=True)),
        "an array of estimates needs a label, as in {'mine': estimates}",
    )
    return {str(x): x for x, named in zip(listed, is_named, strict=True) if named}


def _opened(
    methods: Any, computed: Mapping[str, Any], options: Any
) -> tuple[dict[str, Method], dict[str, dict[str, Any]]]:
    """`open_seeds`, for those that are still to be run."""
    if not computed:
        return open_seeds(methods, options)
    if isinstance(methods, Mapping):
        rest: Any = {label: x for label, x in methods.items() if str(label) not in computed}
    else:
        rest = [x for x in np.atleast_1d(np.array(methods, object)) if str(x) not in computed]
    opened, columns = open_seeds(rest, options) if rest or options else ({}, {})
    return opened, columns | {label: {"method": label} for label in computed}


def _head_of(methods: Mapping[str, Method], head: Any) -> Head:
    heads: dict[str, Any] = {name: one.head for name, one in methods.items() if one.head}
    if head is not None or not heads:
        heads = {"the given head": as_head("template_eeg" if head is None else head)} | heads
    return shared_head(heads)


def shared_head(heads: Mapping[str, Head]) -> Head:
    """The first, which those of all the other runs must agree with."""
    (first, shared), *others = heads.items()
    different = [
        f"{name} {other!r}"
        for name, other in others
        if other.lead_field.shape != shared.lead_field.shape
        or not np.allclose(other.lead_field, shared.lead_field, atol=1e-3)
    ]
    require(
        not different,
        f"{some(different)} is trained on another head than {first} {shared!r}; such a network is "
        "scored on its own head alone, which it brings if you name none",
    )
    return shared


def _write(
    folder: Path,
    job: Job,
    space: SourceSpace,
    results: statistics.Results,
    metrics: Any,
    columns: Any,
    halves_by: str,
) -> None:
    from esi_jax.report.pages import evaluation_report  # Matplotlib is slow to import

    summary = statistics.summary_rows(results, halves_by)
    anova, tukey = statistics.significance_rows(results)
    samples = statistics.sample_rows(results)
    samples = [row | columns[row["method"]] for row in samples]
    tables = {"samples": samples, "summary": summary, "anova": anova, "tukey": tukey}
    tables["calibration"] = statistics.calibration_table(results)
    with replacing_result(folder, "evaluate", job.config, job.inputs) as new:
        for name, rows in tables.items():
            write_csv(new / f"{name}.csv", rows)
        evaluation_report(new, job.config, space, results, anova)
    for row in summary:
        if row["subset"] == "all":
            shown = (f"{m} {row[m]:.3g} ± {row[f'{m}_sem']:.2g}" for m in metrics[:4])
            log.info("%s %s: %s", row["level"], row["method"], ", ".join(shown))
    log.info("See %s", folder / "report.html")
