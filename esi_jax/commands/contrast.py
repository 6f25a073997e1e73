"""`esi-jax localize contrast=[a,b]`: each person's difference, and the group's test."""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from esi_jax.commands.batch import with_own_files
from esi_jax.head.template import Template
from esi_jax.localization import group_test
from esi_jax.localization.contrast import Pair, localize_pair
from esi_jax.localization.head import HeadChoice
from esi_jax.localization.result import to_stc
from esi_jax.methods import Method, head_error, open_method
from esi_jax.recordings import listing
from esi_jax.recordings.options import HeadOptions, ReadOptions
from esi_jax.runs.results import mark_inputs, replacing_result, require_output_free
from esi_jax.support.errors import EXPECTED, one_line, require, some
from esi_jax.support.notes import announce
from esi_jax.support.outputs import write_csv
from esi_jax.support.specs import Config

log = logging.getLogger(__name__)
COMMAND = "localize, with a contrast"


def run_contrast(
    config: Config, folder: Path, head: Template, input_files: Callable[[Config], list[Path]]
) -> None:
    """Write the group's result. A recording that fails stops it, so that nobody is left out."""
    from esi_jax.report.contrast import contrast_report  # Matplotlib is slow to import

    names = config["contrast"]
    require(
        isinstance(names, list) and len(names) == 2 and names[0] != names[1],
        f"contrast must name two conditions, as in [word,nonword]; got {names!r}",
    )
    clashes = [key for key in ("condition", "conditions", "events") if config[key] is not None]
    require(not clashes, f"contrast= names the conditions or events; leave out {some(clashes)}=")
    identity = config | {"recording": None}
    require_output_free(folder, COMMAND, identity)
    files = listing.named_files(config["recording"])
    require(len(files) > 1, "contrast= tests a group; give recording= a list or a pattern of files")
    method, jobs = open_method(config["method"], config["options"]), {}
    pairs, failures = {}, []
    for name, file in files.items():
        try:
            jobs[name] = config | with_own_files(config, file)
            pairs[name] = _pair(jobs[name], head, method)
            log.info("%s: %d and %d trials", name, *pairs[name].trials)
        except EXPECTED as error:
            failures.append(f"{name}: {one_line(error)}")
            log.error("%s", failures[-1])
    require(
        not failures, f"{len(failures)} of {len(files)} recordings failed ({some(failures, 1)})"
    )

    group, first = group_test.cluster_test(pairs), next(iter(pairs.values()))
    people, regions = group_test.region_rows(pairs)
    recordings = [
        {"recording": name, "first_trials": x.trials[0], "second_trials": x.trials[1]}
        | {"warnings": " ".join(x.notes.warnings), "notes": " ".join(x.notes.steps)}
        | {"file": str(files[name])}
        for name, x in pairs.items()
    ]
    tables: Any = {"clusters": group_test.cluster_rows(group), "regions": regions}
    tables |= {"labels": people, "recordings": recordings}
    p_values = np.ones(group.t.shape)
    for cluster in group.clusters:
        p_values[cluster.members] = cluster.p
    maps = {"mean": group.differences.mean(0), "t": group.t, "cluster_p": p_values}
    spaces = dict.fromkeys(maps, group.brain.space)
    for name, pair in pairs.items():
        own = {
            "first": pair.estimates[0],
            "second": pair.estimates[1],
            "difference": pair.difference,
        }
        maps |= {f"{name}-{key}": values for key, values in own.items()}
        spaces |= {f"{name}-{key}": pair.brain.space for key in own}
    inputs = mark_inputs(file for job in jobs.values() for file in input_files(job))
    with replacing_result(folder, COMMAND, identity, inputs) as new:
        for name, values in maps.items():
            stc = to_stc(values, spaces[name], first.times[0], first.sfreq)
            stc.save(new / name, verbose="error")
        for name, rows in tables.items():
            write_csv(new / f"{name}.csv", rows)
        lead = contrast_report(new, group, first.unit, tables, config, method.citation)
    announce(f"{row['recording']}: {row['warnings']}" for row in recordings if row["warnings"])
    fewest = 1 + math.ceil(-math.log2(group_test.LEVEL))
    too_few = f"With fewer than {fewest} people, no cluster can reach p ≤ {group_test.LEVEL}."
    announce([too_few] * (len(pairs) < fewest))
    log.info("%s See %s", lead, folder / "report.html")


def _pair(job: Config, head: Template, method: Method) -> Pair:
    error, own = head_error.named(job["head_error"], method), HeadOptions.among(job)
    choice = HeadChoice(head, own, error, job["orientation"], job["atlas"], job["max_gb"])
    reading = ReadOptions.among(job | {"events": "any"} if job["epoch"] else job)
    return localize_pair(
        job["recording"], job["contrast"], reading, job["noise_cov"], method, choice
    )
