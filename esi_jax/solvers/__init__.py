"""Solvers that need no training: `build(head, **options)` gives `sensors -> sources`.

Sensors must be whitened, so that their noise has unit variance.

Example:
    >>> head = esi_jax.make_head(n_sources=100)
    >>> sample = esi_jax.draw("erp", head, 2)
    >>> SOLVERS["eloreta"](head)(sample.sensors[0] / sample.noise_level[0]).shape
    (100, 40)
"""

from collections.abc import Callable
from typing import Any

from esi_jax.solvers.common import SolverBuilder
from esi_jax.solvers.minimum_norm import dspm, eloreta, loreta, mne, sloreta, wmne  # noqa: F401
from esi_jax.solvers.mixed_norm import mxne  # noqa: F401
from esi_jax.solvers.patch_posterior import patch_posterior  # noqa: F401
from esi_jax.solvers.scanning import dipole_pair, dipole_scan, lcmv, rap_music  # noqa: F401
from esi_jax.solvers.sparse import champagne, focuss, sbl  # noqa: F401
from esi_jax.solvers.sttonnica import sttonnica  # noqa: F401

# To add a solver, declare it with `common.solver` and import it above.
SOLVERS: dict[str, Callable[..., Any]] = {
    name: builder for name, builder in globals().items() if isinstance(builder, SolverBuilder)
}

__all__ = ["SOLVERS"]
