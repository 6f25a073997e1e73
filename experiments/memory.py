"""The time and peak memory of `esi-jax localize` on long and dense files. Leave the machine idle.

python experiments/memory.py [PART ...]

With no part named, all of them run; each replaces its own rows of results/memory.csv. The hour
needs 25 GB of disk.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from esi_jax.support.outputs import read_csv, write_csv

TABLE = Path(__file__).parent / "results" / "memory.csv"
Rows = Iterator[dict[str, Any]]


def _write(path: Path, seconds: float, sfreq: float, meg: bool, bads: int) -> None:
    """One source at 10 Hz in white noise, with an event every 10 s."""
    import mne

    from esi_jax.head.template import cortex_head, template_sensors

    mne.set_log_level("error")
    model = cortex_head(None, "neuromag") if meg else cortex_head()
    info = mne.create_info(model.channel_names, sfreq, model.channel_types)
    info["bads"] = info.ch_names[: 2 * bads : 2]
    if meg:
        helmet = template_sensors(None, "neuromag", "all").sensors
        for own, vendor in zip(info["chs"], helmet["chs"], strict=True):
            own.update(loc=vendor["loc"], coil_type=vendor["coil_type"])
        info["dev_head_t"] = helmet["dev_head_t"]
    times = np.arange(round(seconds * sfreq)) / sfreq
    data = np.random.default_rng(0).standard_normal((len(info.ch_names), len(times)))
    field = model.gain[:, np.linalg.norm(model.gain, axis=0).argmax(), 0]
    course = 2e-8 * np.sin(2 * np.pi * 10 * times) * (times >= 0.4)
    for row, variance, gain in zip(data, mne.make_ad_hoc_cov(info).data, field, strict=True):
        row[:] = 5 * np.sqrt(variance) * row + gain * course
    if path.suffix == ".csv":
        np.savetxt(path, 1e6 * data.T, "%.4f", ",", header=",".join(info.ch_names), comments="")
    elif "ave" in path.name:
        mne.EvokedArray(data, info, -0.4).save(path)
    else:
        marks = mne.Annotations(np.arange(1, seconds - 1, 10), 0, "tone")
        mne.io.RawArray(data, info).set_annotations(marks).save(path)


def written(path: Path, seconds: float, sfreq: float, meg: bool = False, bads: int = 0) -> Path:
    """By another process, since a child's peak memory starts from its parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(_write, path, seconds, sfreq, meg, bads).result()
    return path


def measured(work: str, *arguments: Any) -> dict[str, Any]:
    start = time.perf_counter()
    job = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"{work} failed")
    seconds = round(time.perf_counter() - start, 1)
    return {"work": work, "seconds": seconds, "peak_gb": round(usage.ru_maxrss * 1024 / 1e9, 2)}


def localized(work: str, file: Path, *options: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "esi_jax", "localize", f"recording={file}", f"out={folder}/result")
        return measured(work, *command, *options)


def rate(folder: Path) -> Rows:
    for sfreq in (100, 1000, 10_000):
        file = written(folder / f"{sfreq}-ave.fif", 2.4, sfreq)
        if sfreq == 100:
            localized("filling the cache", file)
        yield localized(f"an average of 2.4 s at {sfreq} Hz", file)


def length(folder: Path) -> Rows:
    for minutes in (10, 60):
        file = written(folder / f"{minutes}_raw.fif", 60 * minutes, 500)
        yield localized(f"{minutes} minutes", file)


def events(folder: Path) -> Rows:
    file = written(folder / "meg_raw.fif", 3600, 500, meg=True)
    localized("filling the cache", file, "window=[0,1]")
    yield localized("360 events in an hour of MEG", file, "events=tone")
    yield localized("the same, filtered", file, "events=tone", "band=[1,40]")


def batch(folder: Path) -> Rows:
    for number in range(24):
        written(folder / f"{number:02}-ave.fif", 0.6 + number / 50, 250, bads=number)
    for count, pattern in ((4, "0[0-3]"), (24, "*")):
        yield localized(f"{count} averages of different shapes", folder / f"{pattern}-ave.fif")


def table(folder: Path) -> Rows:
    reader = "import sys, esi_jax.recordings.readers as r, esi_jax.recordings.options as o"
    reader += "; r.open_recording(sys.argv[1], o.MatrixOptions(sfreq=500), None, r.Notes())"
    for seconds in (1, 600):
        file = written(folder / f"{seconds}.csv", seconds, 500)
        yield measured(f"reading a CSV of {file.stat().st_size / 1e9:.3f} GB", "-c", reader, file)


PARTS = {part.__name__: part for part in (rate, length, events, batch, table)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            rows = [{"part": name} | row for row in PARTS[name](Path(scratch))]
        print(*rows, sep="\n", flush=True)
        rows += [row for row in read_csv(TABLE) if row["part"] != name] if TABLE.exists() else []
        write_csv(TABLE, sorted(rows, key=lambda row: list(PARTS).index(row["part"])))
