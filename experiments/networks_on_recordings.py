"""The papers' networks on real recordings, after the realistic simulator and after their own.

    python experiments/networks_on_recordings.py DATA [--tests NAME ...] [--runs DIR]

DATA is the folder of public data that docs/results.md lists. The recipes are those of
conf/budget/cpu.yaml. Rows go to results/networks_on_recordings.csv.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import mne
import pandas as pd
from filelock import FileLock

import esi_jax
from esi_jax.commands import config
from esi_jax.commands.studies.plan import training, training_config

TABLE = Path(__file__).parent / "results" / "networks_on_recordings.csv"
SETTINGS = config.load("experiment", ["experiment=recordings"])
SETTINGS["train_with"] = ["train.test_samples=8", "wandb.mode=disabled"]
ANALYSES = SETTINGS["experiment"]["analyses"]


class Test(NamedTuple):
    """One network is trained on the first of `analyses`, or else on the cap, and meets them all."""

    recipe: str
    analyses: tuple[str, ...]
    seeds: int


TESTS = {
    "words": Test("cap", (), 3),
    "left_visual": Test("subject", ("left_visual",), 3),
    "right_visual": Test("subject", ("right_visual",), 3),
    "auditory": Test("subject_deep_meg", ("auditory",), 3),
    "somatosensory": Test("subject_topo_cnn", ("somatosensory",), 1),
    "seizures": Test("subject_deepsif", ("seizure_1", "seizure_2", "seizure_3"), 1),
}


def options_of(name: str, data: Path) -> dict[str, Any]:
    analysis = ANALYSES[name]
    return analysis["options"] | {key: str(data / x) for key, x in analysis["local"].items()}


def table_of(test: Test, data: Path) -> list[dict[str, Any]]:
    rows = []
    for name in test.analyses:
        options, places = options_of(name, data), ANALYSES[name]["expected_mm"]
        mirrored = [[-x, y, z] for x, y, z in places] * (name == "auditory")  # it is bilateral
        rows.append(options | {"file": options["recording"], "mni": places + mirrored})
        rows[-1]["recording"] = name
    words = {"recording": "words", "window": [0.15, 0.21], "y_max": -35, "z_max": 25}
    files = sorted(data.glob("words/*-ave.fif"))
    return rows or [words | {"file": x, "condition": k} for x in files for k in ("word", "nonword")]


def scores(test: Test, simulator: str, seed: int, data: Path, runs: Path) -> pd.DataFrame:
    table = table_of(test, data)
    recipes = SETTINGS["budget"]["recipes"]
    recipe = recipes.get(f"{test.recipe}_{simulator}", recipes[test.recipe])
    plan = training_config(recipe, SETTINGS, seed)
    if test.analyses:
        plan |= options_of(test.analyses[0], data)
    else:
        plan["head"]["montage"] = mne.io.read_info(table[0]["file"]).ch_names
    (work := training(test.recipe, plan, seed, runs).work).carry_out()
    rows = esi_jax.evaluate_recordings(str(work.folder), table)
    columns = ["error_mm", "in_box", "explained"]
    means = rows.groupby("recording", as_index=False)[columns].mean().round(2)
    network = plan["model"]["_target_"].rpartition(".")[2]
    return means.assign(network=network, simulator=simulator, seed=seed)


def record(new: pd.DataFrame) -> None:
    keys = ["network", "recording", "simulator", "seed"]
    with FileLock(TABLE.with_suffix(".lock")):
        rows = pd.concat([pd.read_csv(TABLE), new]) if TABLE.exists() else new
        rows.drop_duplicates(keys, keep="last").set_index(keys).sort_index().to_csv(TABLE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tests", nargs="+", choices=list(TESTS), default=list(TESTS))
    parser.add_argument("--runs", type=Path, default=Path("outputs/experiments/runs"))
    given = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore", esi_jax.EsiWarning)
    for test in (TESTS[name] for name in given.tests):
        for simulator, seed in [*(("realistic", n) for n in range(test.seeds)), ("paper", 0)]:
            record(
                new := scores(test, simulator, seed, given.data.absolute(), given.runs.absolute())
            )
            print(new.to_string(index=False), flush=True)
