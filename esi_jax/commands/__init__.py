"""The `esi-jax` command: a config becomes objects, a library call and a folder."""
