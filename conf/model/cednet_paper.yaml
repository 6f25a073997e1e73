# @package _global_
# DST-CedNet as published: 250 epochs of 27,000 samples. About 12 hours on the paper's GPU.
# The paper leaves open the decoders' widths, the order of the sources and the unit of the output.
defaults:
  - override /loss: cednet_paper
  - override /optimizer: huang

model:
  _target_: esi_jax.models.CedNet
  spatial_kernel: 10
  spatial_stride: 2
  encoder_maps: [8, 16, 32]
  latent_maps: 64
  spatial_maps: [64, 64, 64, 32, 32, 32, 16, 16, 16, 16]
  decoder_maps: [8, 4, 2]
  balance: null
  in_order: true
  output_scale: 0.03

train:
  steps: 211000
  batch_size: 32
  dataset_size: 27000
  validate_every: 844
