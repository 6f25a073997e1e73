# @package _global_
# A CedNet for a few minutes on a laptop: narrow where it is costly, with three wide spatial strides
# in place of ten. docs/results.md has its cost and score; model=cednet_paper is the paper's.
defaults:
  - override /optimizer: muon

model:
  _target_: esi_jax.models.CedNet
  spatial_kernel: 16
  spatial_stride: 16
  latent_maps: 128
  spatial_maps: [128, 32, 4]
  decoder_maps: [2, 2, 2]  # with one map, ELU distorts the waveforms and some seeds never recover
  in_order: true

train:
  steps: 1500
  batch_size: 32
