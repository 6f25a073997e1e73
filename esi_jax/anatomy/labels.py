"""Name a place, and sum an estimate up by region."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from esi_jax.anatomy.brain import Shares
from esi_jax.head.geometry import Points

LISTED_ABOVE = 0.01
TIED_BELOW = 1e-4


def name_at(shares: Shares | None, source: int) -> dict[str, Any]:
    """A peak's `label`: the region that holds this source, or else most of its parcel."""
    if shares is None:
        return {"label": None}
    claims = (shares.at_source[:, [source]] + shares.matrix[:, [source]] / 2).toarray()[:, 0]
    return {"label": shares.names[claims.argmax()] if claims.any() else None}


def likely_names(shares: Shares | None, posterior: Float[np.ndarray, "sources"]) -> dict[str, Any]:
    """The likeliest `label`, and the probability of each, given that of each source."""
    if shares is None:
        return {"label": None, "label_probabilities": {}}
    chances = shares.matrix @ posterior
    order = np.argsort(-chances, kind="stable")[: (chances >= LISTED_ABOVE).sum()]
    listed = {shares.names[region]: round(float(chances[region]), 3) for region in order}
    return {"label": next(iter(listed), None), "label_probabilities": listed}


def averaging(shares: Shares, normals: Points | None) -> tuple[list[str], sparse.csr_array]:
    """The regions that hold sources, and the matrix that gives their mean.

    A source counts by the share of it that lies inside. With `normals`, those that face against
    the region's main direction are turned over, as by MNE's `mean_flip`, so that the two walls of
    a fold add up.
    """
    totals = shares.matrix.sum(1)
    kept = np.flatnonzero(totals > 0)
    weights = sparse.csr_array(shares.matrix[kept] / totals[kept, None])
    for start, end in zip(weights.indptr, weights.indptr[1:], strict=False):
        if normals is not None:
            own, share = normals[weights.indices[start:end]], weights.data[start:end]
            along = own @ np.linalg.eigh(own.T * share @ own)[1][:, -1]
            # Two equal sources that face apart tie; the first decides, so that rounding cannot.
            lean = share @ along if abs(share @ along) > TIED_BELOW else along[0]
            share *= np.where(along * lean < 0, -1, 1)
    return [shares.names[region] for region in kept], weights
