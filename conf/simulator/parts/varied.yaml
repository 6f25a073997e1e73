defaults:
  - common@_here_
  - sines@waveform
  - _self_

amplitude: [7, 10]
space:
  _target_: esi_jax.simulate.Patches
  area: [0, 20]
waveform:
  frequency: [2, 25]
  centre: [0.04, 0.15]
  width: [0.02, 0.08]
noise:
  snr_db: [-10, 20]
