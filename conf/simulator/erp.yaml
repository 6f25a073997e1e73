# Huang et al.'s test data.
defaults:
  - parts/common@_here_
  - parts/sines@waveform
  - _self_

space:
  _target_: esi_jax.simulate.Patches
