_target_: esi_jax.training.losses.EdgeSparse
squared_weight: 1
cosine_weight: 1.0e-3
l1_weight: 1.0e-6
edge_weight: 1.0e-6
