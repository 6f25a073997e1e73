# LeadNet's: small batches, some of them very hard.
defaults:
  - quick
  - _self_

learning_rate: 4.0e-3
clip_norm: 1.0
