"""Head models. This level is pure JAX; the modules that build heads use MNE."""

from esi_jax.head.pytree import Head

__all__ = ["Head"]
