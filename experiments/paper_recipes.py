"""Show that the other papers' recipes learn, under their own losses and optimisers, when shrunk.

python experiments/paper_recipes.py [RUNS]

It keeps its runs in the folder RUNS, and writes results/paper_recipes.csv.
"""

import json
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import esi_jax
from esi_jax.api.simulators import prepared
from esi_jax.commands import config
from esi_jax.commands.process import set_up_process
from esi_jax.commands.studies.plan import training, training_config
from esi_jax.runs.estimator import Estimator
from esi_jax.support.outputs import write_csv
from esi_jax.support.specs import instantiate
from esi_jax.training.settings import Settings
from esi_jax.training.step import Trainer

SMALL = (
    "head.n_sources=64 train.steps=1500 train.validate_every=1500 "
    "train.validation_samples=32 train.test_samples=64 wandb.mode=disabled"
)
REYNAUD = "train.instants=16"
TOPO = "model.image_size=13 model.hidden=[128,128] train.steps=4000"
# By label: the recipe, and what shrinks it.
CASES = {
    "esbn": ("esbn", "model.hidden=[128,128] train.batch_size=64"),
    "sifnet": ("sifnet", "model.block_maps=[32,32]"),
    "deep_meg": (
        "deep_meg",
        "~head.n_sources head.spacing_mm=30 head.true_spacing_mm=15 model.temporal_maps=[2,2] "
        "model.hidden=[256,256] train.batch_size=32 train.steps=6000",
    ),
    "topo_cnn": ("topo_cnn", TOPO),
    "topo_cnn, rectified": ("topo_cnn", f"{TOPO} model.rectified=true"),
    "topo_cnn, as printed": ("topo_cnn", f"{TOPO} loss=mae optimizer=sgd"),
    "cnn1d": ("cnn1d", f"{REYNAUD} model.filters=128"),
    "lstm": ("lstm", REYNAUD),
    "deepsif": ("deepsif", f"{REYNAUD} model.hidden=64 model.layers=1"),
}


def losses(folder: Path, settings: dict[str, Any]) -> dict[str, float]:
    """On 512 samples of another seed, without the penalty on the weights."""
    run, loss = esi_jax.load_run(folder), instantiate(settings["loss"])
    unseen = Settings(**settings["train"] | {"batch_size": 512, "dataset_size": None})
    optimizer = instantiate(settings["optimizer"]).build(1)
    trainer = Trainer(Estimator(run.network, loss), optimizer, unseen, settings["seed"] + 1)
    simulator = prepared(instantiate(settings["simulator"]), run.head)

    @jax.jit
    def both(variables: Any, head: Any) -> dict[str, jax.Array]:
        sensors, sample, head = trainer.batch(simulator, jnp.zeros((), int), head)
        output = run.network.apply(variables, sensors, head, False)
        outputs = {"loss": output, "zero_loss": jax.tree.map(jnp.zeros_like, output)}
        return {name: loss(one, sample, head).mean() for name, one in outputs.items()}

    return {name: float(x) for name, x in both(run.variables, run.head.bare()).items()}


if __name__ == "__main__":
    set_up_process()
    study, rows = config.load("experiment", ["budget=paper"]), []
    for label, (name, shrink) in CASES.items():
        arguments = f"{study['budget']['recipes'][name]} {SMALL} {shrink}".split()
        if "~head.n_sources" in arguments:  # a volume has a spacing instead
            arguments = [argument for argument in arguments if "head.n_sources" not in argument]
        settings = training_config(" ".join(arguments), study, 0)
        runs = Path(*sys.argv[1:] or ["outputs/experiments/runs"]).absolute()
        (work := training(label, settings, 0, runs).work).carry_out()
        folder = work.folder
        scores = json.loads((folder / "scores.json").read_text())
        errors = {"rmse": scores["model"]["rmse"], "sloreta_rmse": scores["sloreta"]["rmse"]}
        rows.append({"recipe": label} | losses(folder, settings) | errors)
        print(rows[-1])
        write_csv(Path(__file__).parent / "results" / "paper_recipes.csv", rows)
