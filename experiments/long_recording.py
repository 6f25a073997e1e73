"""The time and peak memory of `esi-jax localize` on 64-channel EEG at 500 Hz of several lengths.

python experiments/long_recording.py [localize's overrides]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

from esi_jax.head.template import cortex_head

MINUTES = (0.5, 2.5, 10)

if __name__ == "__main__":
    model = cortex_head()
    rng = np.random.default_rng(0)
    for minutes in MINUTES:
        times = np.arange(int(minutes * 60 * 500)) / 500
        data = np.outer(model.gain[:, 100, 0], 5e-8 * np.sin(2 * np.pi * 10 * times))
        data += rng.normal(0, 1e-6, data.shape)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "long_raw.fif")
            info = mne.create_info(model.channel_names, 500, "eeg")
            mne.io.RawArray(data, info, verbose="error").save(path, verbose="error")
            arguments = ["localize", f"recording={path}", f"out={folder}/result", *sys.argv[1:]]
            start = time.perf_counter()
            job = subprocess.Popen(
                [sys.executable, "-m", "esi_jax", *arguments], stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(job.pid, 0)
            if status:
                sys.exit("localize failed")
            seconds = time.perf_counter() - start
        print(f"{minutes} min: {seconds:.0f} s, {usage.ru_maxrss * 1024 / 1e9:.2f} GB", flush=True)
