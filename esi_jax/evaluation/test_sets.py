"""Test samples as files, for methods that run elsewhere, and the estimates that come back."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pymatreader
import scipy.io
from jaxtyping import Float, Int

from esi_jax.head import Head
from esi_jax.head.model import Origin
from esi_jax.runs import folder as run_folder
from esi_jax.runs.results import damaged_files, read_manifest
from esi_jax.simulate import Sample
from esi_jax.support.errors import require, some
from esi_jax.support.files import existing, read_arrays, reading, write_arrays

ARRAYS, MATLAB = "test_set.npz", "test_set.mat"
SUFFIXES = (".npy", ".npz", ".mat")
Estimates = Float[np.ndarray, "samples columns times"]


@dataclass(frozen=True, eq=False)
class StoredSamples:
    """Stands in for a simulator and its noise, with samples that were drawn before."""

    samples: Sample
    sfreq: float
    covariance: Float[np.ndarray, "channels channels"] | None

    @property
    def n_times(self) -> int:
        return self.samples.sensors.shape[2]

    def batch(self, indices: Int[np.ndarray, "batch"]) -> Sample:
        return jax.device_put(jax.tree.map(lambda x: x.take(indices, 0, mode="clip"), self.samples))

    def spatial_covariance(self, head: Head) -> Float[np.ndarray, "channels channels"]:
        return np.eye(head.n_channels) if self.covariance is None else self.covariance


def write_test_set(folder: Path, stored: StoredSamples, origin: Origin) -> None:
    head, arrays = origin.head(), stored.samples._asdict()
    arrays |= {"lead_field": head.lead_field, "positions_mm": head.positions, "areas": head.areas}
    arrays |= {"sensor_positions_mm": head.sensor_positions, "neighbours": head.neighbours}
    arrays |= {"sfreq": float(stored.sfreq), "noise_covariance": stored.covariance}
    arrays |= {"channel_names": origin.whitened.model.channel_names}
    arrays = {name: np.asarray(x) for name, x in arrays.items() if x is not None}
    write_arrays(folder / ARRAYS, arrays)
    names = {"channel_names": arrays["channel_names"].astype(object)}  # a cell, with no padding
    scipy.io.savemat(folder / MATLAB, arrays | names, do_compression=True, oned_as="column")
    run_folder.write_head(folder, origin.whitened)


def read_test_set(folder: str | os.PathLike[str]) -> tuple[StoredSamples, Head]:
    folder = existing(folder, "test_set")
    require((folder / ARRAYS).exists(), f"test_set={folder} is not a folder of `esi-jax simulate`")
    damaged = [name for name in damaged_files(folder, read_manifest(folder)) if name != MATLAB]
    require(not damaged, f"{some(damaged)} in {folder} has changed since it was written")
    arrays = read_arrays(folder / ARRAYS)
    fields: Any = {name: arrays.get(name) for name in Sample._fields}
    stored = StoredSamples(Sample(**fields), float(arrays["sfreq"]), arrays.get("noise_covariance"))
    return stored, Origin(run_folder.read_head(folder)).head()


def holds_estimates(method: Any) -> bool:
    if isinstance(method, str | os.PathLike):
        return Path(method).suffix.lower() in SUFFIXES and not Path(method).is_dir()
    return isinstance(method, np.ndarray | jax.Array)


def read_estimates(given: Any, label: str, shape: tuple[int, ...]) -> Estimates:
    """From an array or its file. `shape` is that of the true sources."""
    if isinstance(given, str | os.PathLike):
        given = _only_array(existing(given, "the file of estimates"))
    array = np.asarray(given)
    if array.ndim == 2 and shape[2] == 1:  # MATLAB drops a last axis of length 1
        array = array[..., None]
    require(
        array.dtype.kind in "iuf" and array.shape in (shape, (shape[0], 3 * shape[1], shape[2])),
        f"the estimates of {label} must be real numbers, samples × sources × times, here {shape}; "
        f"got {array.dtype} of shape {array.shape}",
    )
    return array.astype(np.float32)


def _only_array(path: Path) -> Any:
    with reading(path):
        if path.suffix.lower() == ".npy":
            return np.load(path, allow_pickle=False)
        is_matlab = path.suffix.lower() == ".mat"
        content = pymatreader.read_mat(path) if is_matlab else read_arrays(path)
    arrays = {name: x for name, x in content.items() if np.ndim(x) > 1}
    require(
        "estimates" in arrays or len(arrays) == 1,
        f"{path} must hold one array, or one named estimates; it has {some([*arrays]) or 'none'}",
    )
    return arrays.get("estimates", next(iter(arrays.values())))
