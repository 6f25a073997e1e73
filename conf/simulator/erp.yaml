# Huang et al.'s test data.
defaults:
  - parts/common@_here_
  - parts/sines@waveform
  - _self_

n_times: 40
sfreq: 200
space:
  _target_: esi_jax.simulate.Patches
  area: 5
  areas: null
noise:
  snr_db: -5
