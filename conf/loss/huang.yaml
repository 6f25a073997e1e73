_target_: esi_jax.training.losses.Huang
sensor_weight: 1
source_weight: 15
absolute_weight: 0.1
l1_penalty: 1.0e-3
l2_penalty: 1.0e-3
