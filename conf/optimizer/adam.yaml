_target_: esi_jax.training.optimizers.Optimizer
