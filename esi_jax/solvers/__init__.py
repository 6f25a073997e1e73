"""Solvers that need no training: `build(head, **options)` gives `sensors -> sources`.

Sensors must be whitened, so that their noise has unit variance.
"""

from collections.abc import Callable
from typing import Any

from esi_jax.solvers.minimum_norm import dspm, eloreta, loreta, mne, sloreta, wmne
from esi_jax.solvers.patch_posterior import patch_posterior
from esi_jax.solvers.scanning import dipole_scan, lcmv
from esi_jax.solvers.sparse import champagne, focuss, sbl
from esi_jax.solvers.sttonnica import sttonnica

SOLVERS: dict[str, Callable[..., Any]] = {
    "mne": mne,
    "wmne": wmne,
    "dspm": dspm,
    "sloreta": sloreta,
    "eloreta": eloreta,
    "loreta": loreta,
    "lcmv": lcmv,
    "dipole_scan": dipole_scan,
    "focuss": focuss,
    "sbl": sbl,
    "champagne": champagne,
    "sttonnica": sttonnica,
    "patch_posterior": patch_posterior,
}

__all__ = ["SOLVERS"]
