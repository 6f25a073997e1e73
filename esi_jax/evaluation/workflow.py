"""`esi-jax evaluate`: any mix of solvers and runs on the same samples."""

import logging
from collections.abc import Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from esi_jax.config import Config
from esi_jax.errors import require, require_choice, require_count, some
from esi_jax.evaluation import statistics
from esi_jax.evaluation.levels import at_level
from esi_jax.evaluation.scoring import score_methods
from esi_jax.head import Head
from esi_jax.head.model import WhitenedHead
from esi_jax.head.template import Template
from esi_jax.methods import Method, open_method
from esi_jax.metrics import METRICS
from esi_jax.notes import Notes
from esi_jax.outputs import claim_output, require_output_free, write_csv
from esi_jax.recordings.heads import head_without_recording
from esi_jax.recordings.options import HeadOptions, SensorOptions
from esi_jax.report.pages import evaluation_report
from esi_jax.simulate import Mixture, Simulator
from esi_jax.simulation import build_simulator

log = logging.getLogger(__name__)


def evaluate(
    config: Config, folder: Path, head_given: bool = False, labels: Sequence[str] = ()
) -> None:
    """Score, and write the tables and the report, with `labels` in place of the methods' names.

    Trained runs bring their own head. With `head_given` they must fit the configured one instead.
    """
    metrics = _as_list(config["metrics"] or list(METRICS))
    for metric in metrics:
        require_choice("metric", metric, METRICS)
    require_count("samples", config["samples"], minimum=2)
    require_count("seed", config["seed"], minimum=0)
    require(
        (config["vary"] is None) == (not config["levels"]), "vary= and levels=[...] go together"
    )
    require_output_free(folder, "evaluate", config)
    methods = _open_methods(config)
    labels = labels or [method.name for method in methods]
    require(labels and len(set(labels)) == len(labels), "methods= must list each method once")
    levels = {"": config["simulator"]}
    if config["vary"]:
        levels = {
            str(x): at_level(levels[""], config["vary"], x) for x in _as_list(config["levels"])
        }
    whitened = _shared_head(config, methods, head_given)
    head = whitened.to_device()
    simulators = {
        level: build_simulator(node, whitened, head, config["regions"])
        for level, node in levels.items()
    }
    first = next(iter(simulators.values()))
    solvers = {
        label: build_solver(method, head, first, config["whiten"])
        for label, method in zip(labels, methods, strict=True)
    }
    results = {}
    for level, simulator in simulators.items():
        log.info(
            "Scoring %d samples%s", config["samples"], level and f" at {config['vary']}={level}"
        )
        results[level] = score_methods(
            solvers, simulator, head, config["seed"], config["samples"], metrics
        )
    summary, (anova, tukey) = (
        statistics.summary_rows(results),
        statistics.significance_rows(results),
    )
    claim_output(folder, "evaluate", config)
    tables = {
        "samples": statistics.sample_rows(results),
        "summary": summary,
        "anova": anova,
        "tukey": tukey,
    }
    for name, rows in tables.items():
        write_csv(folder / f"{name}.csv", rows)
    evaluation_report(folder, config, whitened.model.space, results, anova)
    for row in summary:
        if row["subset"] == "all":
            shown = (f"{m} {row[m]:.3g} ± {row[f'{m}_sem']:.2g}" for m in metrics[:4])
            log.info("%s %s: %s", row["level"], row["method"], ", ".join(shown))
    log.info("See %s", folder / "report.html")


def build_solver(
    method: Method, head: Head, simulator: Simulator | Mixture, whiten: bool
) -> Partial:
    """The method on this head. With `whiten`, one that serves any head knows the noise's colour."""
    if isinstance(simulator, Mixture) or method.bound_head or not whiten:
        return method.build(head)
    values, vectors = np.linalg.eigh(np.asarray(simulator.noise.spatial_covariance(head), float))
    if np.allclose(values, 1):
        return method.build(head)
    # As with a measured covariance, the weakest directions are not trusted.
    whitener = jnp.asarray((vectors / np.sqrt(np.maximum(values, 1e-3))) @ vectors.T)
    return Partial(_behind, method.build(head.filtered(whitener)), whitener)


def _behind(solver: Partial, whitener: jnp.ndarray, sensors: jnp.ndarray) -> object:
    return solver(whitener @ sensors)


def _as_list(value: object) -> list:
    return value if isinstance(value, list) else [value]


def _open_methods(config: Config) -> list[Method]:
    names = [str(name) for name in _as_list(config["methods"])]
    # Options for all runs go under one key, since a folder's name makes a poor config key.
    for name in config["options"]:
        require_choice("method under options", name, [*names, "runs"])
    options = config["options"]
    return [
        open_method(name, options.get(name, options.get("runs") if Path(name).is_dir() else None))
        for name in names
    ]


def _shared_head(config: Config, methods: list[Method], head_given: bool) -> WhitenedHead:
    """The head of the trained runs, which must agree; without any, the configured one."""
    bound = {method.name: method.bound_head for method in methods if method.bound_head}
    if not bound or head_given:
        model = head_without_recording(
            Template(config["head"]),
            HeadOptions.among(config),
            SensorOptions.among(config),
            config["max_gb"],
            Notes(),
        ).fixed()
        bound = {"the configured head": WhitenedHead(model, model.typical_whitener())} | bound
    (first, head), *others = bound.items()
    different = [name for name, other in others if not _same(head, other)]
    require(
        not different,
        f"{some(different)} was trained on another head than {first}; evaluate them apart",
    )
    return head


def _same(a: WhitenedHead, b: WhitenedHead) -> bool:
    if a.model.gain.shape != b.model.gain.shape:
        return False
    first, second = [h.whitener @ h.model.gain[..., 0] / h.scale for h in (a, b)]
    return bool(np.allclose(first, second, atol=1e-3))
