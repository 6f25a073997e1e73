# Huang's loss in the unit of that recipe's output.
defaults:
  - huang
  - _self_

error_unit: 0.03
