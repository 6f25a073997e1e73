# @package _global_
# SIFNet, re-implemented from a description. DST-CedNet's comparison used a learning rate of 1e-5.
defaults:
  - override /loss: active_regions
  - override /optimizer: adam

model:
  _target_: esi_jax.models.SIFNet

train:
  steps: 50000
