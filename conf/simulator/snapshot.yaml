# The topography CNN's single instants. The paper gives no extent.
defaults:
  - parts/common@_here_
  - _self_

n_times: 1
sfreq: 1000
amplitude: [5, 10]
space:
  _target_: esi_jax.simulate.Patches
  area: [2, 20]
  taper: 2
waveform:
  _target_: esi_jax.simulate.Steady
noise:
  snr_db: 15
