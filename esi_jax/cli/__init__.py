"""The `esi-jax` command."""
