# @package _global_
# ESBN, re-implemented from a description. DST-CedNet's comparison used a learning rate of 1e-6.
defaults:
  - override /loss: edge_sparse
  - override /optimizer: adam

model:
  _target_: esi_jax.models.ESBN

train:
  steps: 50000
  batch_size: 128
  instants: 1
