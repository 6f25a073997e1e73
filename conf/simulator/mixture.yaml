# An example of mixing: any simulators that share n_times and sfreq.
defaults:
  - tbf@parts.tbf
  - erp@parts.erp
  - _self_

_target_: esi_jax.simulate.Mixture
weights:
  tbf: 1
  erp: 1
