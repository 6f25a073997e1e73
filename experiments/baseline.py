"""Score the default method of an earlier commit on today's leaderboard and real-data checks.

    python experiments/baseline.py COMMIT board
    python experiments/baseline.py COMMIT checks DATA [NAME ...]

That commit's `analyze` runs in a process of its own, on each sample. Rows go to
results/baseline_board.csv and results/baseline_checks.csv.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

import esi_jax

ROOT = Path(__file__).absolute().parents[1]


def in_old_code(commit: str, function: str, *arguments: Any) -> Any:
    """Return what a function of this file gives with that commit's package, and today's checks."""
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x"], cwd=scratch, input=archive.stdout, check=True)
        shutil.copytree(
            ROOT / "esi_jax/checks", Path(scratch, "esi_jax/checks"), dirs_exist_ok=True
        )
        (file := Path(scratch, "call.pickle")).write_bytes(pickle.dumps((function, arguments)))
        environment = os.environ | {"PYTHONPATH": scratch}
        subprocess.run(
            [sys.executable, Path(__file__).absolute(), file], env=environment, check=True
        )
        return pickle.loads(file.read_bytes())


def checks(data: Path, names: list[str]) -> list[dict[str, Any]]:
    from esi_jax.checks import CHECKS
    from esi_jax.checks.trial import Asker

    rows = []
    for name in names or CHECKS:
        facts = pd.DataFrame(CHECKS[name].run(Asker(esi_jax.make_localizer), data)).astype(float)
        rows += [
            {"check": name, "measure": k, "mean": x.mean(), "sem": x.sem(), "cases": x.count()}
            for k, x in facts.items()
        ]
    return rows


def analyzed(spec: dict[str, Any], names: list[str], noise: np.ndarray, data: np.ndarray) -> Any:
    """Return each recording's estimate and peaks, on a template that is taken as digitised."""
    from esi_jax.head.layouts import helmet_info
    from esi_jax.methods import applying

    applying.HOST_UP_TO = 0  # so many recordings are worth compiling for
    info = helmet_info("neuromag") if spec["system"] else mne.create_info(names, 200, "eeg")
    info = mne.pick_info(info, mne.pick_channels(info.ch_names, names, ordered=True))
    info = info if spec["system"] else info.set_montage(spec["montage"])
    with info._unlock():
        info["sfreq"] = 200.0
    evokeds = [mne.EvokedArray(x, info) for x in data]
    sources = {key: spec[key] for key in ("n_sources", "mesh_seed")}
    options = {"noise_cov": mne.Covariance(noise, names, [], [], 1000), "head_error": "digitised"}
    localizer = esi_jax.make_localizer(evokeds[0], head_options=sources, **options)
    return [(x.stc.data, x.peaks) for x in map(localizer.analyze, evokeds)]


def board(commit: str) -> list[dict[str, Any]]:
    import jax

    from esi_jax.api.simulators import prepared
    from esi_jax.commands import config, objects
    from esi_jax.commands.process import set_up_process
    from esi_jax.commands.studies import plan, simulations
    from esi_jax.evaluation.scoring import first_samples
    from esi_jax.metrics import Case
    from esi_jax.metrics.registry import score_on_host
    from esi_jax.peaks import Peak
    from esi_jax.support.specs import instantiate

    set_up_process()
    settings = config.load("experiment", ["experiment=leaderboard_realistic"])
    study, rows = plan.read_study(settings), []
    for label, line in study.tests.items():
        lines = {task: plan.words(f"{line} {own}") for task, own in study.tasks.items()}
        tests = {k: simulations.evaluation_config(study, x, settings) for k, x in lines.items()}
        first = next(iter(tests.values()))
        head, simulators = (
            objects.head(first, ()),
            [instantiate(x["simulator"]) for x in tests.values()],
        )
        samples = [
            first_samples(prepared(x, head), head.bare(), 0, first["samples"]) for x in simulators
        ]
        model, whitener = head.origin.whitened
        back = np.linalg.pinv(whitener)
        noise = back @ np.float64(simulators[0].noise.spatial_covariance(head)) @ back.T
        data = back @ np.concatenate([x.sensors / x.noise_level[:, None, None] for x in samples])
        answers = iter(
            in_old_code(commit, "analyzed", first["head"], list(model.channel_names), noise, data)
        )
        for task, batch in zip(tests, samples, strict=True):
            for number in range(first["samples"]):
                values, peaks = next(answers)
                points = [x for x in peaks if x["kind"] in ("compact", "deep")]
                points = [
                    Peak(x["source"], np.array(x["position_mm"]), x["probability"]) for x in points
                ]
                sample = jax.tree.map(lambda x: x[number], batch)  # noqa: B023
                estimate = values / model.space.moments[:, None]
                case = Case(estimate, sample, jax.device_get(head.as_known()), 200, None, points)
                rows.append(
                    {"test": label, "level": task}
                    | {x: score_on_host(case, x) for x in study.columns}
                )
    table = pd.DataFrame(rows).groupby(["test", "level"], sort=False).agg(["mean", "sem"])
    table.columns = [metric + "_sem" * (what == "sem") for metric, what in table.columns]
    return table.reset_index().to_dict("records")


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore", esi_jax.EsiWarning)
    first, *rest = sys.argv[1:]
    if not rest:
        function, arguments = pickle.loads(Path(first).read_bytes())
        Path(first).write_bytes(pickle.dumps(globals()[function](*arguments)))
        sys.exit()
    if rest[0] == "board":
        new = pd.DataFrame(board(first))
    else:
        new = pd.DataFrame(in_old_code(first, "checks", Path(rest[1]).absolute(), rest[2:]))
    path, new = ROOT / f"experiments/results/baseline_{rest[0]}.csv", new.assign(commit=first)
    table = pd.concat([pd.read_csv(path), new]) if path.exists() else new
    table.drop_duplicates(list(new)[:2], keep="last").round(4).to_csv(path, index=False)
    print(new.round(2).to_string())
