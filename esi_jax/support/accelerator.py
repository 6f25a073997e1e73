"""Say so when JAX has no device, or leaves a GPU unused."""

import functools
import os
from pathlib import Path

import jax

from esi_jax.support.errors import InputError, one_line
from esi_jax.support.notes import announce

INSTALL = "pip install '.[cuda13]' in a clone ('.[cuda]' for CUDA 12, '.[tpu]' for a TPU)"
_SLURM_GPUS = ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS")  # lists of devices, so "0" is one GPU
_SLURM_COUNTS = ("SLURM_GPUS", "SLURM_GPUS_ON_NODE", "SLURM_GPUS_PER_NODE", "SLURM_GPUS_PER_TASK")
_GPU_FILES = ("/dev/nvidiactl", "/dev/nvidia0")


def require_device() -> None:
    """Refuse a platform that JAX cannot start, and warn once of a GPU that it does not use."""
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:  # the second, if it has skipped all of them
        raise InputError(
            f"JAX finds no device with JAX_PLATFORMS={_platforms() or 'unset'} "
            f"({one_line(error)[:150]}); run on a node with such a device, set it to cpu, or "
            f"{INSTALL}"
        ) from error
    if jax.default_backend() == "cpu" and (reason := _unused_gpu()):
        _warn(reason)


def _platforms() -> str:
    return jax.config.values["jax_platforms"] or ""


def _unused_gpu() -> str | None:
    """Return why a GPU was to be expected. One that the user has ruled out was not."""
    counts = (os.environ.get(name, "0").rpartition(":")[2] for name in _SLURM_COUNTS)
    if any(map(os.environ.get, _SLURM_GPUS)) or any(count not in ("", "0") for count in counts):
        return "Slurm has given this job a GPU"
    is_ruled_out = _platforms() == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not is_ruled_out and any(Path(file).exists() for file in _GPU_FILES):
        return "This machine has a GPU"
    return None


@functools.cache
def _warn(reason: str) -> None:
    remedy = "unset JAX_PLATFORMS" if _platforms() == "cpu" else f"check its driver, and {INSTALL}"
    announce([f"{reason}, but JAX runs on the CPU. To use the GPU, {remedy}."])
