"""Around Hydra's Slurm launcher: the jobs of an earlier command, and Slurm's refusals."""

import getpass
import io
import logging
import re
import shutil
import subprocess
import sys
import time
from contextlib import AbstractContextManager, redirect_stderr
from pathlib import Path
from typing import Any, TextIO, cast

from esi_jax.support.errors import InputError, one_line, require

log = logging.getLogger(__name__)
LONGEST_PAUSE_S = 30


def wait_for_jobs(sweep: Path) -> None:
    """Jobs outlive the command that submitted them, so the same command may find some."""
    require(
        shutil.which("sbatch") and shutil.which("squeue"),
        "hydra/launcher=slurm needs sbatch and squeue, which are not on the PATH; run it on the "
        "cluster's login node",
    )
    if not (sweep / ".submitit").exists() or not (count := _count_jobs(sweep)):
        return
    log.info("Waiting for %d Slurm job(s) that an earlier command submitted in %s", count, sweep)
    pause = 1.0
    while _count_jobs(sweep):
        time.sleep(pause := min(1.2 * pause, LONGEST_PAUSE_S))


def _count_jobs(sweep: Path) -> int:
    query = ["squeue", "--noheader", "--array", f"--user={getpass.getuser()}", "--format=%o"]
    answer = subprocess.run(query, capture_output=True, text=True, check=False)
    require(
        not answer.returncode, f"cannot ask Slurm for its jobs: {' '.join(answer.stderr.split())}"
    )
    scripts = sweep.resolve() / ".submitit"
    return sum(scripts in Path(line).resolve().parents for line in answer.stdout.splitlines())


class _WithoutRefusals(io.TextIOBase):
    def __init__(self, stream: TextIO) -> None:
        self._stream, self._is_dropping = stream, False

    def write(self, text: str) -> int:
        self._is_dropping = text.startswith("sbatch: ") or (self._is_dropping and text == "\n")
        return len(text) if self._is_dropping else self._stream.write(text)


def holding_back_refusals() -> AbstractContextManager[Any]:
    """submitit prints what sbatch says, and then raises it too."""
    return redirect_stderr(cast(TextIO, _WithoutRefusals(sys.stderr)))


def reworded(error: Exception) -> InputError | None:
    """One line for an error of submitit's, whose own has the job's whole log."""
    if not type(error).__module__.startswith("submitit"):
        return None
    if reasons := re.findall(r"sbatch: (?:error: )?(.*)", str(error)):
        return InputError(f"Slurm refused the job: {'; '.join(reasons)}")
    first = one_line(error)[:200]
    return InputError(
        f"a job ended with no result ({first}); its log is in the sweep's folder .submitit, and "
        "the same command resumes"
    )
