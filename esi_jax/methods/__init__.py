"""Solvers, trained runs and users' functions as one record: how to build it, and what it is."""

from esi_jax.methods.applying import Built, apply, sources_of
from esi_jax.methods.opening import MethodLike, open_method, open_methods
from esi_jax.methods.record import Method

__all__ = [
    "Built",
    "Method",
    "MethodLike",
    "apply",
    "open_method",
    "open_methods",
    "sources_of",
]
