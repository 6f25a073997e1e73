# Without the sensors' term, for a network that fits the sensors by itself.
defaults:
  - relative
  - _self_

sensor_weight: 0
