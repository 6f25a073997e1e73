"""Solvers, trained runs and users' functions as one record: how to build it, and what it is."""

from esi_jax.methods.applying import Built, apply
from esi_jax.methods.opening import MethodLike, open_method, open_methods
from esi_jax.methods.record import Method
from esi_jax.support.estimates import sources_of

__all__ = [
    "Built",
    "Method",
    "MethodLike",
    "apply",
    "open_method",
    "open_methods",
    "sources_of",
]
