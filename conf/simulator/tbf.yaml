# Huang et al.'s training data.
defaults:
  - parts/common@_here_
  - parts/sines@waveform.examples
  - _self_

n_times: 40
sfreq: 200
space:
  _target_: esi_jax.simulate.Patches
  area: [0, 20]
  areas: null
waveform:
  _target_: esi_jax.simulate.BasisMix
  n_functions: 4
  estimator: sefa
noise:
  snr_db: -5
