defaults:
  - parts/deep_meg@_here_
  - _self_

title: One, two and three dipoles at 0 to 30 dB
source: Deep-MEG, Tables 2 and 3
metrics: [active_dle, active_volume, envelope_nrmse, rmse]
tests:
  one: >-
    simulator=deep_meg simulator.weights.extended=0 simulator.parts.focal.space.count=1
    vary=snr levels=[0,10,20,30]
  two: >-
    simulator=deep_meg simulator.weights.extended=0 simulator.parts.focal.space.count=2
    vary=snr levels=[0,10,20,30]
  three: >-
    simulator=deep_meg simulator.weights.extended=0 simulator.parts.focal.space.count=3
    vary=snr levels=[0,10,20,30]
published:  # at 10 and 30 dB
  deep_meg:
    active_dle:
      one: [null, 9.18, null, 8.96]
      two: [null, 35.2, null, 35.3]
      three: [null, 26.0, null, 25.9]
    active_volume:
      one: [null, 7.34, null, 7.48]
      two: [null, 6.33, null, 6.17]
      three: [null, 7.03, null, 6.81]
    envelope_nrmse:
      one: [null, 0.45, null, 0.45]
  lcmv:
    active_dle:
      one: [null, 46.2, null, 33.9]
      two: [null, 58.7, null, 57.9]
      three: [null, 58.7, null, 58.3]
    active_volume:
      one: [null, 1.12, null, 1.19]
      two: [null, 1.03, null, 1.05]
      three: [null, 0.98, null, 0.94]
    envelope_nrmse:
      one: [null, 0.87, null, 0.87]
  eloreta:
    active_dle:
      one: [null, 54.2, null, 4.7]
      two: [null, 70.8, null, 25.2]
      three: [null, 67.4, null, 21.0]
    active_volume:
      one: [null, 15.6, null, 47.6]
      two: [null, 14.7, null, 24.2]
      three: [null, 14.3, null, 34.1]
    envelope_nrmse:
      one: [null, 0.85, null, 0.21]
  mne:
    active_dle:
      one: [null, 48.4, null, 42.7]
      two: [null, 35.6, null, 32.5]
      three: [null, 42.0, null, 22.0]
    active_volume:
      one: [null, 5.96, null, 11.6]
      two: [null, 6.22, null, 12.8]
      three: [null, 6.03, null, 12.8]
    envelope_nrmse:
      one: [null, 0.85, null, 0.83]
  dipole_scan:
    active_dle:
      one: [null, 45.9, null, 46.9]
      two: [null, 57.3, null, 59.3]
      three: [null, 58.7, null, 58.1]
    active_volume:
      one: [null, 2.17, null, 1.03]
      two: [null, 2.22, null, 1.19]
      three: [null, 2.15, null, 1.36]
    envelope_nrmse:
      one: [null, 0.85, null, 0.26]
