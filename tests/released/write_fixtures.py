"""Write what a release leaves on disk, for the compatibility tests of every later one.

With that release installed, run `python -m tests.released.write_fixtures COMMIT`. It writes
COMMIT.json (the public names, config keys and targets) and COMMIT.tar.xz (tiny folders, less their
pictures).
"""

import contextlib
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

import mne
import numpy as np

import esi_jax
from esi_jax.commands import config
from esi_jax.support import presets, specs
from tests.released import program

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
    "group": "localize recording=sub-*-ave.fif conditions=all method=mne head.n_sources=40 "
    "out=group",
    "evaluated": "evaluate methods=[run,sloreta,leadnet] samples=4 metrics=[rmse,le] out=evaluated",
    "study": "experiment huang_snr budget=smoke only=[dae,sloreta] out=study",
}
PACKAGES = ["", ".simulate", ".models", ".losses", ".solvers", ".metrics", ".head"]
GROUPS = ["model", "simulator", "head", "loss", "optimizer"]


def write_recordings():
    model = specs.instantiate(presets.preset("head", "template_eeg"), montage="biosemi16")
    times, rng = np.arange(-20, 40) / 200, np.random.default_rng(0)
    info = mne.create_info(list(model.channel_names), 200.0, "eeg")

    def response(source):
        data = np.outer(model.gain[:, source, 0], 4e-8 * np.exp(-(((times - 0.1) / 0.03) ** 2)))
        return data + 0.05 * np.abs(data).max() * rng.normal(size=data.shape)

    table, header = np.vstack([times, 1e6 * response(170)]).T, ",".join(["time", *info.ch_names])
    np.savetxt("response.csv", table, "%.5f", ",", header=header, comments="")
    for subject in (1, 2):
        averages = [
            mne.EvokedArray(response(source + subject), info, times[0], name)
            for name, source in (("left", 170), ("right", 700))
        ]
        mne.write_evokeds(f"sub-0{subject}-ave.fif", averages)


def write_folders():
    write_recordings()
    for name, line in COMMANDS.items():
        job = subprocess.Popen([sys.executable, "-m", "esi_jax", *line.split()])
        if name == "half":
            while not Path("half/checkpoints/60").exists():
                time.sleep(0.001)
            job.send_signal(signal.SIGTERM)
        assert job.wait() == (143 if name == "half" else 0)
    program.named_parts("python_run")
    program.own_parts("python_own")
    write_stopped(program.own_parts, "python_half")
    program.scored("python_evaluated")
    program.saved("python_saved")
    for page in Path().rglob("*.html"):
        text = re.sub(r"base64,[^\"]*", "base64,", page.read_text(encoding="utf-8"))
        page.write_text(re.sub(r"(?s)<script.*?</script>", "", text), encoding="utf-8")


def write_stopped(call, out):
    """As Ctrl-C leaves a run, just after its first checkpoint."""
    from esi_jax.runs import checkpoints

    save = checkpoints.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    checkpoints.save = save_and_stop
    with contextlib.suppress(KeyboardInterrupt):
        call(out)
    checkpoints.save = save


def parameters(thing):
    try:
        return list(inspect.signature(thing).parameters)
    except (TypeError, ValueError):
        return None


def interface():
    modules = [importlib.import_module(f"esi_jax{name}") for name in PACKAGES]
    names = {f"{m.__name__}.{n}": parameters(getattr(m, n)) for m in modules for n in m.__all__}
    for kind in ("Localization", "Localizer", "Run"):
        members = inspect.getmembers(getattr(esi_jax, kind))
        names |= {f"esi_jax.{kind}.{n}": parameters(x) for n, x in members if n[0] != "_"}
    text = "".join(path.read_text(encoding="utf-8") for path in presets.CONF.rglob("*.yaml"))
    for target in sorted(set(re.findall(r"_target_: (esi_jax[\w.]+)", text))):
        names[target] = parameters(specs.resolve(target))
    lines = ["train", "evaluate", "localize", "experiment"]
    lines += [f"train {group}={name}" for group in GROUPS for name in presets.names(group)]
    configs = {
        line: specs.flatten(config.load(line.split()[0], line.split()[1:])) for line in lines
    }
    registries = {
        "solvers": {name: parameters(x) for name, x in esi_jax.solvers.SOLVERS.items()},
        "metrics": list(esi_jax.metrics.METRICS),
        "studies": presets.names("experiment"),
    }
    return {"commands": COMMANDS, "names": names, **registries, "configs": configs}


if __name__ == "__main__":
    stem = Path(__file__).absolute().parent / sys.argv[1]
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in interface().items())
    stem.with_suffix(".json").write_text("{" + ",\n".join(entries) + "}\n")
    os.environ["WANDB_MODE"] = "disabled"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_folders()
        with tarfile.open(stem.with_suffix(".tar.xz"), "w:xz") as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path)
