"""The path under which the first release's configs and runs name `esi_jax.losses`."""

from esi_jax.losses import *  # noqa: F403
