model:
  _target_: esi_jax.models.IntensityNet
  rounds: 5
  width: 24
  components: 64
  modes: 8
loss:
  _target_: esi_jax.losses.PointProcess
  map_weight: 0.5
  focus_weight: 1
  sensor_weight: 2
optimizer:
  _target_: esi_jax.training.optimizers.Optimizer
  algorithm: muon
  learning_rate: 0.0015
  warm_up: 0.02
  cool_down: 0.8
  clip_norm: 5.0
simulator:
  _target_: esi_jax.simulate.Simulator
  n_times: 32
  sfreq: 200
  amplitude:
  - 4
  - 10
  background: null
  additions:
    weak_sources:
      _target_: esi_jax.simulate.WeakSources
      probability: 0.5
      relative_db:
      - -22
      - -2
      count: 24
      distortion: 0
      in_target: false
    mirrored:
      _target_: esi_jax.simulate.Mirrored
      probability: 0.4
      relative_db:
      - -4
      - 2
      area:
      - 1
      - 12
      delay:
      - -0.01
      - 0.01
      symmetry:
      - 0.3
      - 1
      distortion:
      - 0
      - 0.2
      in_target: true
    widespread:
      _target_: esi_jax.simulate.Widespread
      probability: 0.17
      relative_db:
      - -6
      - 15
      pairs: 3
      area:
      - 10
      - 45
      distortion:
      - 0
      - 0.2
      in_target: true
    deep:
      _target_: esi_jax.simulate.DeepSource
      probability: 0.08
      relative_db:
      - -10
      - 15
      distortion:
      - 0.05
      - 0.3
      in_target: true
    rhythm:
      _target_: esi_jax.simulate.Rhythm
      probability: 0.2
      relative_db:
      - -18
      - -3
      frequency:
      - 8
      - 12
      distortion: 0
      in_target: true
    eyes:
      _target_: esi_jax.simulate.Eyes
      probability: 0.14
      relative_db:
      - -12
      - 15
      distortion:
      - 0.02
      - 0.45
      in_target: true
    heart:
      _target_: esi_jax.simulate.Heart
      probability: 0.1
      relative_db:
      - -12
      - 15
      distortion:
      - 0.02
      - 0.45
      in_target: true
    muscle:
      _target_: esi_jax.simulate.Muscle
      probability: 0.08
      relative_db:
      - -15
      - 5
      distortion:
      - 0.02
      - 0.3
      in_target: true
    bad_channels:
      _target_: esi_jax.simulate.BadChannels
      probability: 0.1
      relative_db:
      - -20
      - -3
      count: 2
      distortion: 0
      in_target: true
  baseline:
    _target_: esi_jax.simulate.Baseline
    cycles:
    - 0.5
    - 50
    baseline_cycles:
    - 3
    - 50
    shrinkage:
    - 0.2
    - 1
    generators:
    - 0
    - 0.7
    missing: 0.15
    known: 0.45
    unfiltered: 0.45
    white: 0.12
    overstated: 0.08
  faintest_db: -14
  space:
    count:
    - 0
    - 10
    taper:
    - 0
    - 1.5
    depth_mm: null
    count_weights:
    - 26
    - 32
    - 18
    - 11
    - 8
    - 6
    - 5
    - 4
    - 4
    - 3
    - 3
    on_medial_wall: false
    _target_: esi_jax.simulate.Patches
    area:
    - 0
    - 14
    areas: null
  noise:
    _target_: esi_jax.simulate.Noise
    snr_db:
    - -10
    - 24
    background:
    - 0
    - 0.9
    exponent:
    - 0
    - 2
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
    - 0.4
    ripple:
    - 0.01
    - 0.3
  waveform:
    _target_: esi_jax.simulate.SmoothCourses
    cosines:
    - 0.4
    - 12
    oscillating: 0.35
head:
  _target_: esi_jax.head.template.cortex_head
  montage: biosemi64
  system: null
  meg: all
  n_sources: 500
  mesh_seed: 0
  skull_conductivity: 0.012
  true_skull_conductivity: null
  true_heads: 12
  true_seed: 100
  brain_noise: 0.5
  orientation: null
extra_heads:
  clinical:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi32
      system: null
      meg: all
      n_sources: 400
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 100
      brain_noise: 0.85
      orientation: null
    n_times: 128
  meg:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: null
      system: neuromag
      meg: grad
      n_sources: 500
      mesh_seed: 0
      skull_conductivity: 0.006
      true_skull_conductivity: null
      true_heads: 6
      true_seed: 100
      brain_noise: 0.5
      orientation: null
    n_times: 32
  sparse:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi32
      system: null
      meg: all
      n_sources: 400
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 101
      brain_noise: 0
      orientation: null
    n_times: 48
  dense_instant:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: GSN-HydroCel-128
      system: null
      meg: all
      n_sources: 700
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 100
      brain_noise: 0
      orientation: null
    n_times: 1
  both:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi32
      system: neuromag
      meg: mag
      n_sources: 500
      mesh_seed: 0
      skull_conductivity: 0.006
      true_skull_conductivity: null
      true_heads: 6
      true_seed: 100
      brain_noise: 0.7
      orientation: null
    n_times: 20
  coloured:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi64
      system: null
      meg: all
      n_sources: 500
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 101
      brain_noise: 0.97
      orientation: null
    n_times: 32
  instant:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi128
      system: null
      meg: all
      n_sources: 500
      mesh_seed: 0
      skull_conductivity: 0.012
      true_skull_conductivity: null
      true_heads: 12
      true_seed: 101
      brain_noise: 0
      orientation: null
    n_times: 1
  volume:
    head:
      _target_: esi_jax.head.template.volume_head
      montage: biosemi64
      system: null
      meg: all
      spacing_mm: 14
      true_spacing_mm: null
      skull_conductivity: 0.012
      true_heads: 12
      true_seed: 101
      brain_noise: 0.6
      orientation: null
    n_times: 32
  folds:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi64
      system: null
      meg: all
      n_sources: 600
      mesh_seed: 1000
      skull_conductivity: 0.006
      true_skull_conductivity: 0.012
      true_heads: null
      true_seed: null
      brain_noise: 0.6
      orientation: null
    n_times: 32
train:
  steps: 3800
  batch_size: 32
  dataset_size: null
  instants: null
  channel_dropout: 0.5
  noise_level_error: 0.15
  validate_every: 950
  validation_samples: 128
  patience: null
  checkpoint_every: null
  test_samples: 50
  precision: float32
  steps_per_dispatch: null
  validation_metrics:
  - rmse
  - le
  ema: null
  profile: false
  checkpoint_seconds: 120
