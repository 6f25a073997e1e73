_target_: esi_jax.losses.PointProcess
