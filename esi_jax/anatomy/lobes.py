"""The lobes, as groups of Desikan-Killiany regions."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from esi_jax.anatomy.atlases import DESIKAN_KILLIANY, SIDES
from esi_jax.anatomy.brain import Brain, Shares
from esi_jax.anatomy.labels import likely_names
from esi_jax.support.errors import InputError

# A region is in the first lobe that has a part of its name.
_WORDS = {
    "cingulate": ("cingulate",),
    "insula": ("insula",),
    "frontal": ("frontal", "pars", "precentral", "paracentral"),
    "parietal": ("parietal", "postcentral", "supramarginal", "precuneus"),
    "temporal": ("temporal", "bankssts", "fusiform", "entorhinal", "parahippocampal"),
    "occipital": ("occipital", "lingual", "cuneus", "pericalcarine"),
}


def lobes_of(brain: Brain) -> Shares | None:
    """Named like `parietal-lh`; `None` if the sources have no known anatomy."""
    try:
        regions = brain.shares(DESIKAN_KILLIANY)
    except InputError:
        return None
    names = [f"{lobe}-{side}" for lobe in _WORDS for side in SIDES]
    members = sparse.csr_array([[_lobe(x) == name for x in regions.names] for name in names])
    return Shares("lobes", names, members @ regions.matrix, members @ regions.at_source)


def _lobe(region: str) -> str:
    name, _, side = region.rpartition("-")
    found = (lobe for lobe, words in _WORDS.items() if any(word in name for word in words))
    return f"{next(found, '')}-{side}"


def likely_lobes(lobes: Shares | None, posterior: Float[np.ndarray, "sources"]) -> dict[str, Any]:
    """The likeliest `lobe`, without its side, and the probability of each, with it."""
    label, chances = likely_names(lobes, posterior).values()
    return {"lobe": label and label.rpartition("-")[0], "lobe_probabilities": chances}
