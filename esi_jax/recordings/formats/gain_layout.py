"""Find how a plain lead field is laid out, and check it against its sources' positions."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from esi_jax.head.geometry import Points
from esi_jax.support.errors import require
from esi_jax.support.notes import Notes

Gain = Float[np.ndarray, "channels sources orientations"]
FEWEST_CHECKED, MOST_CHECKED = 100, 2000  # sources; in a coarser head, neighbours differ anyway
CLEARLY = 1.15  # times as alike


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
    near, far = _likeness(gain, positions)
    if values.shape[1:] == (3 * count,):
        blocks = values.reshape(len(values), 3, count).swapaxes(1, 2)
        in_blocks = _likeness(blocks, positions)
        if in_blocks[0] > CLEARLY * in_blocks[1] and 1 - near > CLEARLY**2 * (1 - in_blocks[0]):
            notes.add(f"By its neighbours' fields, {name} has all x columns, then y, then z.")
            gain, (near, far) = blocks, in_blocks
    if count >= FEWEST_CHECKED and near < CLEARLY * far:
        notes.warn(
            f"In {name}, neighbouring sources have fields no more alike than distant ones have. "
            "Check that its columns are in the order of the sources' positions."
        )
    return gain


def _likeness(gain: Gain, positions: Points) -> tuple[float, float]:
    """Return how alike the fields of neighbours are, and those of any two sources, from 0 to 1.

    It is the cosine between their outer products, in which no sign or orientation counts.
    """
    chosen = np.arange(len(positions))[:: len(positions) // MOST_CHECKED + 1]
    neighbours = KDTree(positions).query(positions[chosen], [min(2, len(positions))])[1][:, 0]
    others = np.random.default_rng(0).permutation(chosen)
    fields = np.nan_to_num(gain[:, np.concatenate([chosen, neighbours, others])])
    fields /= np.linalg.norm(fields, axis=(1, 2), keepdims=True) + 1e-300  # of any type of sensor
    own, near, far = np.split((fields - fields.mean(0)).swapaxes(0, 1), 3)

    def overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return ((a.mT @ b) ** 2).sum((1, 2))

    def mean_cosine(other: np.ndarray) -> float:
        sizes = np.sqrt(overlap(own, own) * overlap(other, other))
        return float(np.mean(overlap(own, other) / (sizes + 1e-300)))

    return mean_cosine(near), mean_cosine(far)
