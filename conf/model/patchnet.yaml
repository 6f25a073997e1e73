# @package _global_
# Our own recipe for DST-CedNet's problem: its head and its training data, with one or two patches.
defaults:
  - override /simulator: tbf_pairs
  - override /loss: relative_sources
  - override /optimizer: quick_few_weights

model:
  _target_: esi_jax.models.PatchNet

train:
  steps: 600
  batch_size: 8
  validate_every: 200
