# What real averages hold. docs/training.md compares it with them.
defaults:
  - parts/common@_here_
  - parts/sines@waveform
  - additions/weak_sources@additions.weak_sources
  - additions/mirrored@additions.mirrored
  - additions/widespread@additions.widespread
  - additions/deep@additions.deep
  - additions/rhythm@additions.rhythm
  - additions/eyes@additions.eyes
  - additions/heart@additions.heart
  - additions/muscle@additions.muscle
  - additions/bad_channels@additions.bad_channels
  - _self_

amplitude: [4, 10]
space:
  _target_: esi_jax.simulate.Patches
  count: [1, 3]
  area: [1, 20]
  taper: [0, 1.5]
waveform:
  frequency: [1, 15]
  centre: [0.02, 0.17]
  width: [0.02, 0.12]
noise:
  snr_db: [-3, 16]
  background: [0.6, 0.99]
  exponent: [1, 3.5]
lead_field_error:
  gain: [0, 0.05]
  geometry: [0, 0.2]
