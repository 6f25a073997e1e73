"""Find how a plain lead field is laid out, and check it against its sources' positions."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from esi_jax.head.geometry import Points
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

Gain = Float[np.ndarray, "channels sources orientations"]
FEWEST_CHECKED, MOST_CHECKED = 100, 2000  # sources; in a coarser head, neighbours differ anyway
NEIGHBOURS = 8
CLEARLY = 1.15  # times as unlike


def channels_first(values: np.ndarray, n_channels: int, name: str) -> np.ndarray:
    """Return a matrix or a stack of them with the channels' axis first."""
    require(
        values.ndim <= 3 and values.shape.count(n_channels) == 1,
        f"{name} is {' × '.join(map(str, values.shape))}: one of its two or three sizes must be "
        f"the {n_channels} channels; give forward_channels= in its order",
    )
    return np.moveaxis(np.array(values, float), values.shape.index(n_channels), 0)


def by_source(values: np.ndarray, positions: Points, name: str, notes: Notes) -> Gain:
    """Return it as channels × sources × orientations. Neighbours must have similar fields."""
    count = len(positions)
    if values.ndim == 3 and values.shape[1] != count:
        values = values.swapaxes(1, 2)
    require(
        values.shape[1:] in ((count,), (3 * count,), (count, 1), (count, 3)),
        f"{name} has {' × '.join(map(str, values.shape[1:]))} columns, which is not one or three "
        f"for each of the {count} rows (x, y, z) of source_positions=",
    )
    gain = values.reshape(len(values), count, -1)
    near, far = _unlikeness(gain, positions)
    if values.shape[1:] == (3 * count,):
        blocks = values.reshape(len(values), 3, count).swapaxes(1, 2)
        in_blocks = _unlikeness(blocks, positions)
        if near > CLEARLY**2 * in_blocks[0]:
            notes.add(f"By its neighbours' fields, {name} has all x columns, then y, then z.")
            gain, (near, far) = blocks, in_blocks
    if count >= FEWEST_CHECKED and far < CLEARLY * near:
        notes.warn(
            f"In {name}, neighbouring sources have fields no more alike than distant ones have. "
            "Check that its columns are in the order of the sources' positions."
        )
    return gain


def _unlikeness(gain: Gain, positions: Points) -> tuple[float, float]:
    """Return how unlike a source's field is those of its neighbours, and of others, from 0 to 1.

    It is 1 − the cosine of their outer products, in which no sign counts. With one orientation
    only some neighbours point the same way, so the likest of several stands for them.
    """
    count = len(positions)
    chosen = np.arange(count)[:: count // MOST_CHECKED + 1]
    ranks = np.minimum(np.arange(NEIGHBOURS if gain.shape[2] == 1 else 1) + 2, count)
    near = KDTree(positions).query(positions[chosen], ranks)[1].T
    far = np.random.default_rng(0).integers(count, size=near.shape)
    fields = np.nan_to_num(gain[:, np.vstack([chosen, near, far])])
    sizes = np.linalg.norm(fields.reshape(len(fields), -1), axis=1)
    # Rows that are orders of magnitude smaller are of another type of sensor.
    sizes = np.where(sizes > 1e-2 * sizes.max(), sizes.max(), sizes)
    fields /= sizes[:, None, None, None] + 1e-300
    own, *others = np.moveaxis(fields - fields.mean(0), 0, 2)

    def overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return ((a.mT @ b) ** 2).sum((1, 2))

    cosines = [
        overlap(own, x) / np.sqrt(overlap(own, own) * overlap(x, x) + 1e-300) for x in others
    ]
    alike = np.reshape(cosines, (2, len(ranks), -1)).max(1).mean(1)
    return 1 - float(alike[0]), 1 - float(alike[1])
