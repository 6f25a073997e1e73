# What every simulator starts from. A pair [low, high] is drawn uniformly.
_target_: esi_jax.simulate.Simulator
amplitude: 10  # nA·m
space:
  count: 1
  taper: 0
  depth_mm: null
noise:
  _target_: esi_jax.simulate.Noise
  background: 0
  exponent: 0
  covariance: null  # an MNE covariance file
background: null
lead_field_error:
  _target_: esi_jax.simulate.LeadFieldError
  gain: 0
  geometry: 0
