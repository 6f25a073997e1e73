# @package _global_
# A CedNet for a few minutes on a laptop: narrow where it is costly, with two wide spatial strides
# in place of ten. docs/results.md has its cost and score; model=cednet_paper is the paper's.
model:
  _target_: esi_jax.models.CedNet

train:
  steps: 1000
  batch_size: 16
