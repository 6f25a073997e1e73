"""Time esi-jax against PyTorch and MNE-Python, and time its commands. Leave the machine idle.

python experiments/speed.py [PART ...]

It needs the `benchmark` extra. With no part named, all of them run; each replaces its own rows
of results/speed.csv, or of the file $SPEED_TABLE.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import contenders
import numpy as np
from timing import Timing, median_seconds, race, seconds_of

from esi_jax.support.outputs import read_csv, write_csv

TABLE = Path(os.environ.get("SPEED_TABLE") or Path(__file__).parent / "results" / "speed.csv")
COLUMNS = ["part", "work", "ms", "compile_s", "peak_gb", "baseline", "baseline_ms", "baseline_gb"]
STACKED_STEPS = int(os.environ.get("STACKED_STEPS", 20))
Rows = Iterator[dict[str, Any]]


def pair(work: str, ours: Timing, baseline: str = "", theirs: Timing | None = None) -> dict:
    row = {"work": work, "ms": round(1000 * ours.seconds, 1), "peak_gb": round(ours.peak_gb, 2)}
    row["compile_s"] = round(ours.compile_seconds, 1)
    if theirs is None:
        return row
    row |= {"baseline": baseline, "baseline_ms": round(1000 * theirs.seconds, 1)}
    return row | {
        "baseline_gb": round(theirs.peak_gb, 2),
        "ratio": round(theirs.seconds / ours.seconds, 2),
    }


def training(model: str) -> Rows:
    builds = {
        "ours": partial(contenders.our_update, model),
        "torch": partial(contenders.torch_update, model, False),
        "compiled": partial(contenders.torch_update, model, True),
        "batch": partial(contenders.our_batch, model),
    }
    if model == "cednet_paper":
        builds["literal"] = partial(contenders.our_update, model, "literal")
        builds["mne"] = contenders.mne_batch
    times = race(builds, {"deepsif": 3, "cednet_paper": 7}.get(model, 11))
    yield pair("update", times["ours"], "PyTorch", times["torch"])
    yield pair("update", times["ours"], "torch.compile", times["compiled"])
    if "literal" in times:
        yield pair("update", times["ours"], "literal layers", times["literal"])
    yield pair("simulating its batch", times["batch"], "MNE", times.get("mne"))


def champagne() -> Rows:
    times = race({"ours": contenders.our_champagne, "mne": contenders.mne_champagne}, 1)
    yield pair("100 iterations on 100 samples", times["ours"], "gamma_map", times["mne"])


def trials() -> Rows:
    builds = {"ours": contenders.our_trials, "mne": contenders.mne_trials}
    times = race(builds, 5)
    yield pair("dSPM on 500 trials", times["ours"], "apply_inverse_epochs", times["mne"])
    many = race({"ours": partial(contenders.our_trials, 1000)}, 1)
    yield pair("dSPM on 1,000 trials", many["ours"])


def people() -> Rows:
    times = race({"ours": contenders.our_person, "mne": contenders.mne_person}, 5)
    yield {"work": "the first, with imports", "ms": round(1000 * times["ours"].compile_seconds)}
    further = times["ours"]._replace(compile_seconds=0)
    yield pair("a further one", further, "make_bem_solution and fit_dipole", times["mne"])


def command(*arguments: Any, **environment: str) -> float:
    line = [sys.executable, "-m", "esi_jax", *map(str, arguments)]
    options = {"env": os.environ | environment, "check": True, "capture_output": True}
    return seconds_of(partial(subprocess.run, line, **options))


def start_up() -> Rows:
    import mne

    info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250.0, "eeg")
    data = np.random.default_rng(0).normal(size=(64, 150))
    data[:, 60:90] += 3 * np.outer(np.linspace(-1, 1, 64), np.hanning(30))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "response-ave.fif")
        mne.EvokedArray(1e-6 * data, info, tmin=-0.2).save(file, verbose="error")
        localize = partial(command, "localize", f"recording={file}", f"out={folder}/result")
        localize()
        timers = {"--help": partial(command, "--help"), "a second localize": localize}
        for work, seconds in median_seconds(timers, 3).items():
            yield {"work": work, "ms": round(1000 * seconds)}


def bare_train() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        seconds = command("train", f"out={folder}/run", ESI_JAX_CACHE=f"{folder}/cache")
        scores = json.loads(Path(folder, "run", "scores.json").read_text())
    ours, theirs = scores["model"]["rmse"], scores["sloreta"]["rmse"]
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    work = f"from an empty cache to an rmse of {ours:.3f}, against sLORETA's {theirs:.3f}"
    yield {"work": work, "ms": round(1000 * seconds), "peak_gb": round(peak, 2)}


def stacked() -> Rows:
    sweep = ["train", "-m", f"train.steps={STACKED_STEPS}", "wandb.mode=disabled", "seed=0,1"]
    sweep += ["optimizer.learning_rate=0.01,0.02", "loss.source_weight=5,15"]

    with tempfile.TemporaryDirectory() as folder:
        for turn, work in enumerate(["eight jobs, from an empty cache", "eight jobs, compiled"]):
            seconds = [
                command(
                    *sweep,
                    f"hydra/launcher={x}",
                    f"out={folder}/{x}{turn}",
                    ESI_JAX_CACHE=f"{folder}/{x}",
                )
                for x in ("stacked", "basic")
            ]
            ours, basic = (Timing(x, 0, 0) for x in seconds)
            yield pair(work, ours, "one after another", basic) | {"peak_gb": "", "baseline_gb": ""}


def trial() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        arguments = ("train", "model=deepsif", "train.steps=3")
        for name in ("first", "second"):  # the second finds its head and its programs in the cache
            seconds = command(*arguments, f"out={folder}/{name}", ESI_JAX_CACHE=f"{folder}/cache")
            yield {"work": f"three steps of deepsif, the {name} time", "ms": round(1000 * seconds)}


# `bare_train` comes first, so that the largest child process so far is its own.
PARTS = {"bare_train": bare_train, "start_up": start_up, "champagne": champagne, "trials": trials}
PARTS |= {"people": people, "trial": trial, "stacked": stacked}
PARTS |= {model: partial(training, model) for model in contenders.MODELS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    wanted = parser.parse_args().parts
    if unknown := set(wanted) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    for part in [part for part in PARTS if part in wanted or not wanted]:
        rows = [dict.fromkeys([*COLUMNS, "ratio"], "") | {"part": part} | r for r in PARTS[part]()]
        print(*(" ".join(map(str, row.values())) for row in rows), sep="\n", flush=True)
        rows += [row for row in read_csv(TABLE) if row["part"] != part] if TABLE.exists() else []
        write_csv(TABLE, sorted(rows, key=lambda row: list(PARTS).index(row["part"])))
