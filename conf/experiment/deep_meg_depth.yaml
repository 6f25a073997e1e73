defaults:
  - parts/deep_meg@_here_
  - _self_

title: Cortical against deep dipoles
source: Deep-MEG, Table 5
metrics: [active_dle, active_volume, envelope_nrmse]
halves: true  # the shallower and the deeper half of the samples stand in for levels
tests:
  30 dB: >-
    simulator=deep_meg simulator.weights.extended=0 simulator.parts.focal.space.count=1
    simulator.parts.focal.noise.snr_db=30 halves_by=deep_point
published:
  deep_meg:
    active_dle:
      30 dB: [5.59, 12.3]
    active_volume:
      30 dB: [5.71, 9.24]
    envelope_nrmse:
      30 dB: [0.36, 0.53]
  lcmv:
    active_dle:
      30 dB: [48.8, 18.9]
    active_volume:
      30 dB: [1.18, 1.19]
    envelope_nrmse:
      30 dB: [0.87, 0.87]
  eloreta:
    active_dle:
      30 dB: [0, 9.4]
    active_volume:
      30 dB: [33.4, 62.0]
    envelope_nrmse:
      30 dB: [0.07, 0.35]
  mne:
    active_dle:
      30 dB: [35.5, 52.6]
    active_volume:
      30 dB: [12.7, 10.6]
    envelope_nrmse:
      30 dB: [0.83, 0.86]
  dipole_scan:
    active_dle:
      30 dB: [54.1, 39.7]
    active_volume:
      30 dB: [1.17, 0.9]
    envelope_nrmse:
      30 dB: [0.19, 0.33]
