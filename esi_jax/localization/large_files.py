"""MNE's files of estimates and averages, written a stretch at a time.

MNE's writers hold several copies of all samples. So for a long array they write its first sample,
and the others are put into that file.
"""

import io
import struct
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
from mne.io.constants import FIFF

from esi_jax.support import streaming

LARGEST_STC = 50_000_000  # values; MNE's .stc reader holds several copies of them
_HDF5_DATA = "mnepython/key_data"
_TAG = struct.Struct(">iiii")  # FIF's kind, type, size and link


def write_estimate(stem: Path, stc: Any, is_mixed: bool) -> None:
    data = stc.data
    first = type(stc)(np.array(data[:, :1]), stc.vertices, stc.tmin, stc.tstep, stc.subject)
    as_hdf5 = is_mixed or data.size > LARGEST_STC
    first.save(stem, ftype="h5" if as_hdf5 else "stc", overwrite=True, verbose="error")
    if as_hdf5:
        return _fill_hdf5(stem.with_name(f"{stem.name}-stc.h5"), data)
    names = ("lh", "rh") if isinstance(stc, mne.SourceEstimate) else ("vl",)
    ends = [len(stc.vertices[0])] if len(names) == 2 else []
    for name, part in zip(names, np.split(data, ends), strict=True):
        # The file ends with the number of samples, and then one map after another.
        with stem.with_name(f"{stem.name}-{name}.stc").open("r+b") as file:
            file.seek(-4 * (len(part) + 1), io.SEEK_END)
            file.write(struct.pack(">I", part.shape[1]))
            file.writelines(block.T.astype(">f4").tobytes() for block in streaming.blocks(part))


def _fill_hdf5(path: Path, data: np.ndarray) -> None:
    stretches = list(streaming.spans(*data.shape))
    with h5py.File(path, "r+") as file:
        about = dict(file[_HDF5_DATA].attrs)
        del file[_HDF5_DATA]
        chunk = (len(data), stretches[0].stop)
        dataset = file.create_dataset(_HDF5_DATA, data.shape, data.dtype, chunks=chunk)
        dataset.attrs.update(about)

        def write(span: slice) -> None:
            dataset[:, span] = streaming.row_major(data[:, span])
            streaming.release()

        with ThreadPoolExecutor(2) as pool:  # one stretch is reordered while another is written
            list(pool.map(write, stretches))


def read_estimate_values(path: Path) -> np.ndarray:
    """Of an HDF5 file, as a long array."""
    with h5py.File(path, "r") as file:
        return streaming.stored(file[_HDF5_DATA], None, file[_HDF5_DATA].dtype)


def write_average(path: Path, evoked: mne.Evoked) -> None:
    """A long one gets a tag for each channel, since a tag holds 2 GB at most."""
    data, (n_channels, n_times) = evoked.data, evoked.data.shape
    if data.size <= streaming.STRETCH_VALUES:
        return evoked.save(path, overwrite=True, verbose="error")
    about = (evoked.info, evoked.tmin, evoked.comment, evoked.nave)
    first = mne.EvokedArray(np.array(data[:, :1]), *about, verbose="error")
    first.save(path, overwrite=True, verbose="error")
    counts = {FIFF.FIFF_NO_SAMPLES: n_times, FIFF.FIFF_LAST_SAMPLE: first.first + n_times - 1}
    short, starts = io.BytesIO(path.read_bytes()), []
    with path.open("wb") as file:
        while header := short.read(_TAG.size):
            kind, _, size, link = _TAG.unpack(header)
            content = short.read(size)
            if kind != FIFF.FIFF_EPOCH:
                file.write(
                    header + (struct.pack(">i", counts[kind]) if kind in counts else content)
                )
                continue
            for _ in range(n_channels):
                file.write(_TAG.pack(kind, FIFF.FIFFT_FLOAT, 4 * n_times, link))
                starts.append(file.tell())
                file.seek(4 * n_times, io.SEEK_CUR)
        units = np.array([[ch["cal"] * ch.get("scale", 1.0)] for ch in evoked.info["chs"]])
        for span in streaming.spans(n_channels, n_times):
            for start, row in zip(starts, (data[:, span] / units).astype(">f4"), strict=True):
                file.seek(start + 4 * span.start)
                file.write(row.tobytes())


def add_to_archive(path: Path, name: str, data: np.ndarray) -> None:
    """One more array of rows × times in a `.npz` file."""
    header = {"descr": data.dtype.str, "fortran_order": True, "shape": data.shape}
    with (
        zipfile.ZipFile(path, "a") as archive,
        archive.open(f"{name}.npy", "w", force_zip64=True) as file,
    ):
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(block.T.tobytes() for block in streaming.blocks(data))
