# PatchNet's: its few weights are logarithms, and have far to go.
defaults:
  - quick_clipped
  - _self_

learning_rate: 3.0e-2
