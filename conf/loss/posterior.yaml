_target_: esi_jax.training.losses.PosteriorLoss
source_weight: 1
centre_weight: 0.1
