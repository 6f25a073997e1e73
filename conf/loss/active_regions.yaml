_target_: esi_jax.training.losses.ActiveRegions
