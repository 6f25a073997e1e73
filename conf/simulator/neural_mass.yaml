# Reynaud et al.'s Jansen-Rit spikes over a resting rhythm.
defaults:
  - parts/common@_here_
  - _self_

n_times: 500
sfreq: 500
space:
  _target_: esi_jax.simulate.Rings
  count: 2
  order: 3
  taper: 2
  directed: true
waveform:
  _target_: esi_jax.simulate.Spikes
background:
  _target_: esi_jax.simulate.RestingActivity
  connectome: ${..waveform.connectome}
  coupling: ${..waveform.coupling}
  noise: ${..waveform.noise}
noise:
  snr_db: [5, 20]
