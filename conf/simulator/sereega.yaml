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
waveform:
  _target_: esi_jax.simulate.Bumps
noise:
  snr_db: 5
