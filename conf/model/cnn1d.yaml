# @package _global_
# The 1D-CNN as Reynaud et al. train it: up to 500 epochs of 8,000 samples.
defaults:
  - override /simulator: sereega
  - override /loss: cosine
  - override /optimizer: adam

model:
  _target_: esi_jax.models.CNN1D

train:
  steps: 500000
  batch_size: 8
  dataset_size: 8000
  validate_every: 1000
  patience: 20
