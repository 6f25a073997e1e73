# @package _global_
# The shipped LeadNet, tuned to one subject: esi-jax train model=leadnet_tune recording=FILE
defaults:
  - _self_
  - override /simulator: varied
  - override /loss: posterior
  - override /optimizer: adam_clipped

init_from: leadnet

model:
  _target_: esi_jax.models.LeadNet

train:
  steps: 150
  batch_size: 8
  noise_level_error: 0.25
  validate_every: 30
  validation_samples: 64
  test_samples: 100
