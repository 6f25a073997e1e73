defaults:
  - parts/deep_meg@_here_
  - _self_

title: One and two extended sources at 0 to 30 dB
source: Deep-MEG, Table 4
metrics: [active_dle, iou, rmse]
tests:
  one: >-
    simulator=deep_meg simulator.weights.focal=0 simulator.parts.extended.space.count=1
    vary=snr levels=[0,10,20,30]
  two: >-
    simulator=deep_meg simulator.weights.focal=0 simulator.parts.extended.space.count=2
    vary=snr levels=[0,10,20,30]
published:  # at 10 and 30 dB
  deep_meg:
    active_dle:
      one: [null, 10.8, null, 10.4]
      two: [null, 30.9, null, 30.3]
    iou:
      one: [null, 0.108, null, 0.12]
      two: [null, 0.0982, null, 0.0998]
  lcmv:
    active_dle:
      one: [null, 50.8, null, 40.8]
      two: [null, 48.6, null, 44.1]
    iou:
      one: [null, 0.005, null, 0.0199]
      two: [null, 0.0005, null, 0.0113]
  eloreta:
    active_dle:
      one: [null, 55.6, null, 5.49]
      two: [null, 58.5, null, 20.8]
    iou:
      one: [null, 0.0194, null, 0.118]
      two: [null, 0.0062, null, 0.145]
  mne:
    active_dle:
      one: [null, 47.7, null, 57.6]
      two: [null, 48.2, null, 61.3]
    iou:
      one: [null, 0.0012, null, 0.0006]
      two: [null, 0.0016, null, 0.0012]
  dipole_scan:
    active_dle:
      one: [null, 51.5, null, 52.6]
      two: [null, 48.2, null, 49.4]
    iou:
      one: [null, 0.0013, null, 0.0011]
      two: [null, 0.0007, null, 0.0002]
