_target_: esi_jax.simulate.Mirrored
