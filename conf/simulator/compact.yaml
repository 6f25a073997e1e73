# The leaderboard's: compact sources, which alone are the target, among weak ones and a rhythm.
defaults:
  - realistic@_here_
  - _self_

space:
  area: [0, 6]
  on_medial_wall: false
noise:
  snr_db: [0, 16]
additions:
  weak_sources: {relative_db: [-15, -3], in_target: false}
  mirrored: {probability: 0, relative_db: [-3, 3], area: [0, 6], symmetry: [0.5, 1]}
  widespread: null
  deep: null
  eyes: null
  heart: null
  muscle: null
  bad_channels: null
