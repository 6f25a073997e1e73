"""Write what a release leaves on disk, for the compatibility tests of every later one.

Run it with that release installed: `python write_fixtures.py COMMIT`. It writes COMMIT.json (the
public names, config keys and targets) and COMMIT.tar.xz (tiny folders, less their pictures).
"""

import importlib
import inspect
import json
import os
import re
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

import esi_jax
from esi_jax import config

TRAIN = (
    "train model=cnn1d model.filters=8 optimizer=quick simulator=tbf loss=relative "
    "head.montage=biosemi16 head.n_sources=40 train.steps=200 train.test_samples=8 "
    "train.validation_samples=8 train.validate_every=20 train.checkpoint_every=20 "
    "train.patience=null wandb.mode=disabled"
)
LOCALIZE = "localize recording=response.csv window=[0.05,0.15]"
COMMANDS = {
    "run": f"{TRAIN} out=run",
    "half": f"{TRAIN} out=half",
    "localized": f"{LOCALIZE} method=sloreta head.n_sources=40 out=localized",
    "localized_by_run": f"{LOCALIZE} method=run out=localized_by_run",
    "evaluated": "evaluate methods=[run,sloreta,leadnet] samples=4 metrics=[rmse,le] out=evaluated",
    "study": "experiment huang_snr budget=smoke only=[dae,sloreta] out=study",
}
PACKAGES = ["", ".simulate", ".models", ".solvers", ".metrics", ".head"]
GROUPS = ["model", "simulator", "head", "loss", "optimizer"]


def start(line, folder):
    return subprocess.Popen([sys.executable, "-m", "esi_jax.cli", *line.split()], cwd=folder)


def write_response(path):
    head = config.load("evaluate", ["head.montage=biosemi16", "head.n_sources=40"])["head"]
    model, times = config.instantiate(head), np.arange(-20, 40) / 200
    data = np.outer(0.02 * model.gain[:, 7, 0], np.exp(-(((times - 0.1) / 0.03) ** 2)))
    data += 0.05 * np.abs(data).max() * np.random.default_rng(0).normal(size=data.shape)
    header = ",".join(["time", *model.channel_names])
    table = np.vstack([times, data / data.std()]).T
    np.savetxt(path, table, "%.5f", ",", header=header, comments="")


def write_folders(folder):
    write_response(folder / "response.csv")
    for name, line in COMMANDS.items():
        job = start(line, folder)
        if name == "half":
            while not (folder / "half/checkpoints/60").exists():
                time.sleep(0.001)
            job.send_signal(signal.SIGTERM)
        assert job.wait() == (143 if name == "half" else 0)
    for page in folder.rglob("*.html"):
        text = re.sub(r"base64,[^\"]*", "base64,", page.read_text(encoding="utf-8"))
        page.write_text(re.sub(r"(?s)<script.*?</script>", "", text), encoding="utf-8")


def parameters(thing):
    try:
        return list(inspect.signature(thing).parameters)
    except (TypeError, ValueError):
        return None


def interface():
    modules = [importlib.import_module(f"esi_jax{name}") for name in PACKAGES]
    names = {f"{m.__name__}.{n}": parameters(getattr(m, n)) for m in modules for n in m.__all__}
    text = "".join(path.read_text(encoding="utf-8") for path in config.CONF.rglob("*.yaml"))
    for target in sorted(set(re.findall(r"_target_: (esi_jax[\w.]+)", text))):
        module, _, name = target.rpartition(".")
        names[target] = parameters(getattr(importlib.import_module(module), name))
    lines = ["train", "evaluate", "localize", "experiment"]
    lines += [f"train {group}={name}" for group in GROUPS for name in config.choices(group)]
    configs = {
        line: config.flatten(config.load(line.split()[0], line.split()[1:])) for line in lines
    }
    registries = {
        "solvers": {name: parameters(x) for name, x in esi_jax.solvers.SOLVERS.items()},
        "metrics": list(esi_jax.metrics.METRICS),
        "studies": list(config.choices("experiment")),
    }
    return {"commands": COMMANDS, "names": names, **registries, "configs": configs}


if __name__ == "__main__":
    stem = Path(__file__).parent / sys.argv[1]
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items())
    stem.with_suffix(".json").write_text("{" + ",\n".join(entries) + "}\n")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["WANDB_MODE"] = "disabled"
        write_folders(Path(scratch))
        with tarfile.open(stem.with_suffix(".tar.xz"), "w:xz") as archive:
            for path in sorted(Path(scratch).iterdir()):
                archive.add(path, path.name)
