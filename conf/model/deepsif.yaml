# @package _global_
# DeepSIF as Reynaud et al. train it: up to 500 epochs of 8,000 samples.
defaults:
  - override /simulator: neural_mass
  - override /loss: cosine
  - override /optimizer: adam_clipped

model:
  _target_: esi_jax.models.DeepSIF

train:
  steps: 500000
  batch_size: 8
  dataset_size: 8000
  validate_every: 1000
  patience: 20
