"""Arrays of rows × times that may be too long for memory, and passes over them.

A long array is an ordinary one, mapped from a scratch file. Passes go a stretch at a time and then
give its pages back. They are the same wherever the array lies, and so are their results.
"""

import math
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from esi_jax.support.errors import require
from esi_jax.support.memory import allowed_bytes

STRETCH_VALUES = 2_000_000
LARGEST_SHARE = 1 / 64  # of `max_gb`, above which an array is kept on disk
_CACHED_VALUES = 8192
Block = Float[np.ndarray, "rows times"]
Mask = Bool[np.ndarray, "times"]
_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_maps_lock = threading.Lock()


@dataclass(frozen=True)
class Product:
    """`matrix @ data`, computed only for the samples that are taken, as `[:, samples]`."""

    matrix: Any  # anything with a shape and `@`
    data: "Block | Product"

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.data.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: tuple[slice, Any]) -> Block:
        return self.matrix @ self.data[index]


Long = Block | Product


@dataclass(frozen=True)
class _Selection:
    """Rows of the identity. Indexing is quicker than a product, and spreads no NaN."""

    rows: Int[np.ndarray, "rows"]
    shape: tuple[int, int]

    def __matmul__(self, block: Block) -> Block:
        return block[self.rows]


def picked(data: Long, rows: Any) -> Product:
    """`data[rows]`."""
    return Product(_Selection(np.asarray(rows, int), (len(rows), len(data))), data)


def row_major(block: Block) -> Block:
    """A copy in C's order. A few samples at a time stay in the cache, and go thrice as fast."""
    copy = np.empty(block.shape, block.dtype)
    width = max(_CACHED_VALUES // max(len(block), 1), 1)
    for start in range(0, block.shape[1], width):
        copy[:, start : start + width] = block[:, start : start + width]
    return copy


def long_zeros(rows: int, times: int, max_gb: float | None, dtype: Any = float) -> Block:
    """Stored sample by sample. Any file has no name, and goes when the array does."""
    n_bytes = math.prod((int(rows), int(times), np.dtype(dtype).itemsize))
    if n_bytes <= LARGEST_SHARE * allowed_bytes(max_gb):
        return np.zeros((rows, times), dtype, order="F")
    free = shutil.disk_usage(folder := tempfile.gettempdir()).free
    require(
        n_bytes < free,
        f"a recording this long needs another {n_bytes / 1e9:.3g} GB of scratch space, and "
        f"{folder} has {free / 1e9:.3g}; set TMPDIR to a larger disk, or set window=",
    )
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # a disk that filled up later would kill the process
            os.posix_fallocate(file.fileno(), 0, n_bytes)
        file.truncate(n_bytes)
        mapped = mmap.mmap(file.fileno(), n_bytes)
    with _maps_lock:
        _maps.add(mapped)
    return np.ndarray((rows, times), dtype, mapped, order="F")


def release() -> None:
    """Take every long array's pages out of the process's memory. Their values stay."""
    with _maps_lock:
        for mapped in _maps if hasattr(mmap, "MADV_DONTNEED") else ():
            mapped.madvise(mmap.MADV_DONTNEED)


def spans(rows: int, times: int) -> Iterator[slice]:
    """The stretches of one pass."""
    length = max(STRETCH_VALUES // max(rows, 1), 1)
    for start in range(0, times, length):
        yield slice(start, min(start + length, times))
        release()


def blocks(data: Long, mask: Mask | None = None) -> Iterator[Block]:
    """The samples of `mask`, a stretch at a time."""
    for span in spans(_widest(data), data.shape[1]):
        if mask is None or mask[span].all():
            yield data[:, span]
        elif mask[span].any():
            yield data[:, span][:, mask[span]]


def _widest(data: Long) -> int:
    return max(len(data), _widest(data.data)) if isinstance(data, Product) else len(data)


def stored(data: Long, max_gb: float | None, dtype: Any = float) -> Block:
    """A copy with all of its values."""
    values = long_zeros(*data.shape, max_gb, dtype)  # type: ignore[call-arg, arg-type]
    for span in spans(_widest(data), data.shape[1]):
        values[:, span] = data[:, span]
    return values


def taken(data: Long, samples: Int[np.ndarray, "samples"]) -> Block:
    """`data[:, samples]`, for samples in order."""
    mask = np.zeros(data.shape[1], bool)
    mask[samples] = True
    return np.hstack([np.zeros((len(data), 0)), *blocks(data, mask)])


def excerpt(data: Long, mask: Mask, most: int) -> Block:
    """Evenly spaced samples of `mask`."""
    samples = np.flatnonzero(mask)
    return taken(data, samples[:: len(samples) // most + 1])


def mean(data: Long, mask: Mask) -> Float[np.ndarray, "rows 1"]:
    return np.sum([block.sum(1, keepdims=True) for block in blocks(data, mask)], 0) / mask.sum()


def scatter(data: Long, mask: Mask | None = None, centre: Any = 0.0) -> Block:
    """X Xᵀ of the samples of `mask`, after `centre` is subtracted."""
    total = np.zeros((len(data), len(data)))
    for block in blocks(data, mask):
        total += (centred := block - centre) @ centred.T
    return total


def ranges(data: Long, mask: Mask) -> Float[np.ndarray, "rows"]:
    """Each row's largest value minus its smallest; not finite if any value is not."""
    lows, highs = zip(*((x.min(1), x.max(1)) for x in blocks(data, mask)), strict=True)
    with np.errstate(invalid="ignore"):
        return np.max(highs, 0) - np.min(lows, 0)
