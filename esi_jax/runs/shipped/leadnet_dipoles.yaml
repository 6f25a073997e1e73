model:
  _target_: esi_jax.models.leadnet.DipoleLeadNet
  patches: 4
  rounds: 5
  hidden: 32
  reads_courses: true
loss:
  _target_: esi_jax.losses.PlaceLoss
optimizer:
  _target_: esi_jax.training.optimizers.Optimizer
  algorithm: adam
  learning_rate: 0.004
  warm_up: 0.05
  cool_down: 0.5
  clip_norm: 1.0
simulator:
  _target_: esi_jax.simulate.Simulator
  n_times: 40
  sfreq: 200
  amplitude:
  - 4
  - 10
  background: null
  additions:
    weak_sources:
      _target_: esi_jax.simulate.WeakSources
      probability: 0.3
      relative_db:
      - -18
      - 0
      count: 24
    mirrored:
      _target_: esi_jax.simulate.Mirrored
      probability: 0.25
      relative_db:
      - -8
      - 2
      area:
      - 1
      - 12
      delay:
      - -0.01
      - 0.01
    widespread:
      _target_: esi_jax.simulate.Widespread
      probability: 0.2
      relative_db:
      - -10
      - 6
      pairs: 3
      area:
      - 10
      - 45
    deep:
      _target_: esi_jax.simulate.DeepSource
      probability: 0.1
      relative_db:
      - -15
      - 0
    rhythm:
      _target_: esi_jax.simulate.Rhythm
      probability: 0.3
      relative_db:
      - -18
      - -3
      frequency:
      - 8
      - 12
    eyes:
      _target_: esi_jax.simulate.Eyes
      probability: 0.15
      relative_db:
      - -15
      - 6
    heart:
      _target_: esi_jax.simulate.Heart
      probability: 0.08
      relative_db:
      - -20
      - 0
    muscle:
      _target_: esi_jax.simulate.Muscle
      probability: 0.1
      relative_db:
      - -20
      - -3
    bad_channels:
      _target_: esi_jax.simulate.BadChannels
      probability: 0.1
      relative_db:
      - -20
      - -3
      count: 2
  space:
    count:
    - 0
    - 3
    taper:
    - 0
    - 1.5
    depth_mm: null
    _target_: esi_jax.simulate.Patches
    area:
    - 0
    - 12
    areas: null
  noise:
    _target_: esi_jax.simulate.Noise
    snr_db:
    - -14
    - 22
    background:
    - 0
    - 0.6
    exponent:
    - 0
    - 1.2
    covariance: null
    recorded: null
    recorded_share:
    - 0.5
    - 1
  lead_field_error:
    _target_: esi_jax.simulate.LeadFieldError
    gain:
    - 0
    - 0.05
    geometry:
    - 0
    - 0.2
    distortion:
    - 0
    - 0.3
  waveform:
    _target_: esi_jax.simulate.DampedSines
    frequency:
    - 1
    - 15
    centre:
    - 0.02
    - 0.17
    width:
    - 0.02
    - 0.12
    correlation: null
head:
  _target_: esi_jax.head.template.cortex_head
  montage: biosemi64
  system: null
  meg: all
  n_sources: 1024
  mesh_seed: 0
  skull_conductivity: 0.012
  true_skull_conductivity: null
  true_heads: 24
  true_seed: null
  brain_noise: 0.9
extra_heads:
  clinical:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage:
      - Fp1
      - Fp2
      - F7
      - F3
      - Fz
      - F4
      - F8
      - T7
      - C3
      - Cz
      - C4
      - T8
      - P7
      - P3
      - Pz
      - P4
      - P8
      - O1
      - O2
      system: null
      meg: all
      n_sources: 1024
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 101
      brain_noise: 0.6
    n_times: 40
  dense_instant:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: GSN-HydroCel-256
      system: null
      meg: all
      n_sources: 1024
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 102
      brain_noise: 0
    n_times: 1
  meg:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: null
      system: neuromag
      meg: all
      n_sources: 1024
      mesh_seed: 0
      skull_conductivity: 0.006
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 100
      brain_noise: 0.5
    n_times: 40
  white:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi64
      system: null
      meg: all
      n_sources: 1024
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 100
      brain_noise: 0.2
    n_times: 40
  brief:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: GSN-HydroCel-128
      system: null
      meg: all
      n_sources: 1024
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 101
      brain_noise: 0.7
    n_times: 8
  volume:
    head:
      _target_: esi_jax.head.template.volume_head
      montage: biosemi64
      system: null
      meg: all
      spacing_mm: 12
      true_spacing_mm: null
      skull_conductivity: 0.012
      true_heads: 12
      true_seed: 100
      brain_noise: 0.4
    n_times: 40
train:
  steps: 3500
  batch_size: 16
  dataset_size: null
  instants: null
  channel_dropout: 0.0
  noise_level_error: 0.25
  validate_every: 3500
  validation_samples: 128
  patience: null
  checkpoint_every: 350
  test_samples: 50
  precision: float32
  steps_per_dispatch: null
  validation_metrics:
  - rmse
  - le
  ema: null
  profile: false
seed: 0
