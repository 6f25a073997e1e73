model:
  _target_: esi_jax.models.leadnet.network.DipoleLeadNet
  patches: 4
  rounds: 5
  hidden: 32
loss:
  _target_: esi_jax.losses.PlaceLoss
optimizer:
  _target_: esi_jax.training.optimizers.Optimizer
  algorithm: adam
  learning_rate: 0.004
  warm_up: 0.03
  cool_down: 0.6
  clip_norm: 1.0
train:
  steps: 600
  batch_size: 16
  noise_level_error: 0.25
