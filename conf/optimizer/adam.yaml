_target_: esi_jax.training.optimizers.Optimizer
algorithm: adam
learning_rate: 1.0e-3
warm_up: 0
cool_down: 0
clip_norm: null
