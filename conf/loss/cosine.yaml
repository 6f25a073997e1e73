_target_: esi_jax.losses.Cosine
