# Deep-MEG's eq. 12 and Table 1, on dipoles.
defaults:
  - common@_here_
  - sines@waveform
  - _self_

n_times: 400
sfreq: 1000
space:
  _target_: esi_jax.simulate.Patches
  count: [1, 3]
  area: 0
waveform:
  frequency: [8, 14]
  centre: [0.05, 0.3]
  width: [0.04, 0.12]
noise:
  snr_db: [0, 30]
