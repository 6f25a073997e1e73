# LeadNet's training data: from an exact model to a poor one, and sometimes no source at all.
defaults:
  - parts/varied@parts.exact
  - parts/varied@parts.rough
  - _self_

_target_: esi_jax.simulate.Mixture
weights:
  exact: 1
  rough: 1
parts:
  exact:
    space:
      count: [1, 3]
  rough:
    amplitude: [4, 10]
    space:
      count: [0, 5]
      taper: [0, 2.5]
    waveform:
      correlation: [-0.9, 0.9]
    noise:
      snr_db: [-5, 30]
      background: [0, 0.9]
      exponent: [0, 3]
    lead_field_error:
      gain: [0, 0.1]
      geometry: [0, 0.6]
