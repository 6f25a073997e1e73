model:
  _target_: esi_jax.models.CedNet
  temporal_kernel: 5
  temporal_decoder_kernel: null
  spatial_encoder_kernel: null
  spatial_kernel: 10
  temporal_stride: 2
  temporal_decoder_stride: 2
  spatial_stride: 2
  time_reduction: 8
  encoder_maps:
  - 8
  - 16
  - 32
  latent_maps: 64
  spatial_maps:
  - 64
  - 64
  - 64
  - 32
  - 32
  - 32
  - 16
  - 16
  - 16
  - 16
  decoder_maps:
  - 8
  - 4
  - 2
  paired: true
  balance: null
  form: auto
  in_order: true
  output_scale: 0.03
loss:
  _target_: esi_jax.losses.Huang
  sensor_weight: 1
  source_weight: 15
  absolute_weight: 0.1
  l1_penalty: 0.001
  l2_penalty: 0.001
  error_unit: 0.03
optimizer:
  _target_: esi_jax.training.optimizers.Optimizer
  algorithm: adam
  learning_rate: 0.0001
  warm_up: 0.08
  cool_down: 0.08
  clip_norm: null
simulator:
  _target_: esi_jax.simulate.Simulator
  n_times: 40
  sfreq: 200
  amplitude: 10
  background: null
  additions: null
  space:
    count: 1
    taper: 0
    depth_mm: null
    _target_: esi_jax.simulate.Patches
    area:
    - 0
    - 20
    areas: null
  noise:
    _target_: esi_jax.simulate.Noise
    snr_db: -5
    background: 0
    exponent: 0
    covariance: null
    recorded: null
    recorded_share:
    - 0.5
    - 1
  lead_field_error:
    _target_: esi_jax.simulate.LeadFieldError
    gain: 0
    geometry: 0
    distortion: 0
  waveform:
    examples:
      _target_: esi_jax.simulate.DampedSines
      frequency:
      - 5
      - 15
      centre:
      - 0.06
      - 0.14
      width:
      - 0.03
      - 0.06
      correlation: null
    _target_: esi_jax.simulate.BasisMix
    n_functions: 4
    estimator: sefa
head:
  _target_: esi_jax.head.template.cortex_head
  montage: biosemi64
  system: null
  meg: all
  n_sources: 1024
  mesh_seed: 0
  skull_conductivity: 0.006
  true_skull_conductivity: null
  true_heads: null
  true_seed: null
  brain_noise: null
extra_heads: {}
train:
  steps: 211000
  batch_size: 32
  dataset_size: 27000
  instants: null
  channel_dropout: 0.0
  noise_level_error: 0.0
  validate_every: 844
  validation_samples: 128
  patience: null
  checkpoint_every: 200
  test_samples: 200
  precision: float32
  steps_per_dispatch: null
  validation_metrics:
  - rmse
  - le
  ema: null
  profile: false
seed: 0
clock:
  sfreq: 200
  n_times: 40
  start: null
  top_snr_db: -5.0
  has_free_gain: false
