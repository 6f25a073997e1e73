# From noise alone and clean single sources to all of `realistic`. `leadnet_dipoles` learns from it.
defaults:
  - realistic@_here_
  - _self_

space:
  count: [0, 3]
  area: [0, 12]
noise:
  snr_db: [-14, 22]
  background: [0, 0.6]
  exponent: [0, 1.2]
lead_field_error:
  distortion: [0, 0.3]
additions:
  weak_sources: {probability: 0.3, relative_db: [-18, 0]}
  mirrored: {probability: 0.25}
  widespread: {probability: 0.2}
  deep: {probability: 0.1}
  rhythm: {probability: 0.3}
  eyes: {probability: 0.15}
  heart: {probability: 0.08}
  muscle: {probability: 0.1}
  bad_channels: {probability: 0.1, relative_db: [-20, -3]}
