defaults:
  - huang_dae
  - _self_

error_unit: 0.03
