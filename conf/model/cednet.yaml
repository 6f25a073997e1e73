# @package _global_
# A CedNet for a few minutes on a laptop: narrow where it is costly, with two wide spatial strides
# in place of ten. docs/results.md has its cost and score; model=cednet_paper is the paper's.
model:
  _target_: esi_jax.models.CedNet
  temporal_kernel: 5
  temporal_decoder_kernel: null
  spatial_encoder_kernel: null
  spatial_kernel: 32
  temporal_stride: 2
  temporal_decoder_stride: 2
  spatial_stride: 32
  time_reduction: 8
  encoder_maps: [4, 4, 4]
  latent_maps: 256
  spatial_maps: [32, 4]
  decoder_maps: [2, 1, 1]
  paired: true
  balance: 1.0
  form: auto

train:
  steps: 1000
  batch_size: 16
