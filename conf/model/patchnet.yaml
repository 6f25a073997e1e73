# @package _global_
# Our own recipe for DST-CedNet's problem: its head and its training data, with one or two patches.
defaults:
  - override /optimizer: quick_clipped

model:
  _target_: esi_jax.models.PatchNet

simulator:
  space:
    count: [1, 2]
loss:
  sensor_weight: 0
optimizer:
  learning_rate: 3.0e-2
train:
  steps: 600
  batch_size: 8
  validate_every: 200
  checkpoint_every: 200
