_target_: esi_jax.training.losses.Relative
sensor_weight: 1
source_weight: 15
absolute_weight: 0
l1_penalty: 0
l2_penalty: 0
