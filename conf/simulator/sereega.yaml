# Reynaud et al.'s event-related bumps.
defaults:
  - parts/common@_here_
  - _self_

n_times: 500
sfreq: 500
amplitude: [0.5, 1.5]
space:
  _target_: esi_jax.simulate.Rings
  count: [1, 3]
  order: [1, 3]
  taper: 2
  directed: false
waveform:
  _target_: esi_jax.simulate.Bumps
  centre: [0.125, 0.375]
  width: [0.049, 0.051]
noise:
  snr_db: 5
