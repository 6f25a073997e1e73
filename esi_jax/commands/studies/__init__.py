"""`esi-jax experiment`: the studies of `conf/experiment/`, built on `train` and `evaluate`."""
