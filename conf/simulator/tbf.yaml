# Huang et al.'s training data.
defaults:
  - parts/common@_here_
  - parts/sines@waveform.examples
  - _self_

space:
  _target_: esi_jax.simulate.Patches
  area: [0, 20]
waveform:
  _target_: esi_jax.simulate.BasisMix
