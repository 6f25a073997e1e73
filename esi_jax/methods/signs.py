"""One value for each source from its free currents, as `localize` shows and `evaluate` scores."""

import numpy as np
from jaxtyping import Float

Vectors = Float[np.ndarray, "sources orientations times"]
GRAZING = 0.15  # the cosine with the normal under which a current's value fades towards zero


def amplitudes(
    columns: Float[np.ndarray, "columns times"],
    weights: Float[np.ndarray, "sources orientations"],
    signs: str | None,
) -> Float[np.ndarray, "sources times"]:
    """Return magnitudes, or the currents along `main_directions` (`main`) or `along_normals`."""
    vectors = columns.reshape(*weights.shape, -1) * weights[..., None]
    if weights.shape[1] == 1 or signs is None:
        return vectors[:, 0] if weights.shape[1] == 1 else np.linalg.norm(vectors, axis=1)
    directions = main_directions(vectors) if signs == "main" else along_normals(vectors)
    return np.einsum("so,sot->st", directions, vectors)


def main_directions(vectors: Vectors) -> Float[np.ndarray, "sources orientations"]:
    """Return them turned to agree with the first orientation, which is the normal."""
    main = np.linalg.eigh(vectors @ vectors.mT)[1][..., -1]
    return main * np.where(main[:, :1] < 0, -1, 1)


def along_normals(vectors: Vectors) -> Float[np.ndarray, "sources orientations"]:
    """Return nearly `main_directions`, but continuous in the currents.

    They shrink to zero where a current runs along the surface, so noise cannot turn a value over.
    """
    sizes = np.linalg.norm(np.float64(vectors), axis=(1, 2), keepdims=True)
    unit = vectors / np.maximum(sizes, 1e-300)
    with_normal = (unit * unit[:, :1]).sum(2)
    return with_normal / np.sqrt(with_normal[:, :1] + GRAZING**2)
