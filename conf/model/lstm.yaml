# @package _global_
# The LSTM as Reynaud et al. train it: up to 500 epochs of 8,000 samples.
defaults:
  - override /simulator: sereega
  - override /loss: cosine
  - override /optimizer: adam_clipped

model:
  _target_: esi_jax.models.BiLSTM

train:
  steps: 500000
  batch_size: 8
  dataset_size: 8000
  validate_every: 1000
  patience: 20
