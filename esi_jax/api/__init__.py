"""The public functions that join several packages. `esi_jax` exports them."""
