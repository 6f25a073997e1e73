# A window on a real response, as `localize` hands it over. `model=leadnet_v2` learns from it.
defaults:
  - parts/common@_here_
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

n_times: 32
amplitude: [4, 10]
faintest_db: -14
waveform:
  _target_: esi_jax.simulate.SmoothCourses
  oscillating: 0.35
space:
  _target_: esi_jax.simulate.Patches
  taper: [0, 1.5]
  count: [0, 10]
  count_weights: [26, 32, 18, 11, 8, 6, 5, 4, 4, 3, 3]
  area: [0, 14]
  on_medial_wall: false
noise:
  snr_db: [-10, 24]
  background: [0, 0.9]
  exponent: [0, 2]
lead_field_error:
  gain: [0, 0.05]
  geometry: [0, 0.2]
  distortion: [0, 0.4]
  ripple: [0.01, 0.3]
baseline:
  _target_: esi_jax.simulate.Baseline
  known: 0.45
  unfiltered: 0.45
  white: 0.12
  overstated: 0.08
additions:
  weak_sources: {probability: 0.5, relative_db: [-22, -2], in_target: false}
  mirrored: {probability: 0.4, relative_db: [-4, 2], symmetry: [0.3, 1], distortion: [0, 0.2]}
  widespread: {probability: 0.17, relative_db: [-6, 15], distortion: [0, 0.2]}
  deep: {probability: 0.08, relative_db: [-10, 15], distortion: [0.05, 0.3]}
  rhythm: {probability: 0.2}
  eyes: {probability: 0.14, relative_db: [-12, 15], distortion: [0.02, 0.45]}
  heart: {probability: 0.1, relative_db: [-12, 15], distortion: [0.02, 0.45]}
  muscle: {probability: 0.08, relative_db: [-15, 5], distortion: [0.02, 0.3]}
  bad_channels: {probability: 0.1, relative_db: [-20, -3]}
