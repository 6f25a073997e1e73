defaults:
  - huang
  - _self_

sensor_weight: 10
source_weight: 150
