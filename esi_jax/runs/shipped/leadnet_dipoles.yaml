model:
  _target_: esi_jax.models.leadnet.network.DipoleLeadNet
  patches: 4
  rounds: 5
  hidden: 32
simulator:
  _target_: wrong_head_bank.WrongHeads
  n_times: 40
  sfreq: 200
  amplitude:
  - 4
  - 10
  space:
    _target_: esi_jax.simulate.Patches
    count:
    - 0
    - 3
    taper:
    - 0
    - 1.5
    depth_mm: null
    area:
    - 0
    - 12
    areas: null
  waveform:
    _target_: esi_jax.simulate.DampedSines
    frequency:
    - 2
    - 20
    centre:
    - 0.02
    - 0.17
    width:
    - 0.03
    - 0.12
    correlation: null
  noise:
    _target_: esi_jax.simulate.Noise
    snr_db:
    - -12
    - 22
    background:
    - 0
    - 0.4
    exponent:
    - 0
    - 1.2
    covariance: null
  background: null
  lead_field_error:
    _target_: esi_jax.simulate.LeadFieldError
    gain:
    - 0
    - 0.04
    geometry:
    - 0
    - 0.15
  tilt: 1.0
  distortion: 0.3
loss:
  _target_: esi_jax.losses.PlaceLoss
optimizer:
  _target_: esi_jax.training.optimizers.Optimizer
  algorithm: adam
  learning_rate: 0.004
  warm_up: 0.03
  cool_down: 0.6
  clip_norm: 1.0
steps: 2400
batch_size: 16
