out: null
seed: 0
init_from: null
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
      n_sources: 500
      mesh_seed: 1000
      skull_conductivity: 0.006
      true_skull_conductivity: null
    n_times: 100
  meg:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: null
      system: neuromag
      meg: all
      n_sources: 900
      mesh_seed: 2000
      skull_conductivity: 0.006
      true_skull_conductivity: null
    n_times: 20
  dense:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi128
      system: null
      meg: all
      n_sources: 1400
      mesh_seed: 3000
      skull_conductivity: 0.006
      true_skull_conductivity: null
    n_times: 60
  wrong_skull:
    head:
      _target_: esi_jax.head.template.cortex_head
      montage: biosemi64
      system: null
      meg: all
      n_sources: 800
      mesh_seed: 4000
      skull_conductivity: 0.01
      true_skull_conductivity: 0.006
    n_times: 8
  volume:
    head:
      _target_: esi_jax.head.template.volume_head
      montage: biosemi64
      system: null
      meg: all
      spacing_mm: 14
      true_spacing_mm: null
      skull_conductivity: 0.006
    n_times: 30
train:
  steps: 720
  batch_size: 8
  dataset_size: null
  instants: null
  channel_dropout: 0.3
  noise_level_error: 0.25
  validate_every: 120
  validation_samples: 64
  patience: null
  checkpoint_every: 120
  test_samples: 100
wandb:
  mode: auto
  project: esi-jax
  entity: null
  group: null
recording: null
noise_cov: null
window: null
condition: null
events: null
epoch: null
band: null
baseline: null
bads: null
picks: null
channels: null
sfreq: null
tmin: null
unit: null
subject: null
trans: null
bem: null
forward: null
source_positions: null
forward_channels: null
electrodes: null
regions: null
max_gb: null
head:
  _target_: esi_jax.head.template.cortex_head
  montage: biosemi64
  system: null
  meg: all
  n_sources: 1024
  mesh_seed: 0
  skull_conductivity: 0.006
  true_skull_conductivity: null
simulator:
  parts:
    exact:
      _target_: esi_jax.simulate.Simulator
      amplitude:
      - 7
      - 10
      space:
        count:
        - 1
        - 3
        taper: 0
        depth_mm: null
        _target_: esi_jax.simulate.Patches
        area:
        - 0
        - 20
        areas: null
      noise:
        _target_: esi_jax.simulate.Noise
        background: 0
        exponent: 0
        covariance: null
        snr_db:
        - -10
        - 20
      background: null
      lead_field_error:
        _target_: esi_jax.simulate.LeadFieldError
        gain: 0
        geometry: 0
      waveform:
        _target_: esi_jax.simulate.DampedSines
        frequency:
        - 2
        - 25
        centre:
        - 0.04
        - 0.15
        width:
        - 0.02
        - 0.08
        correlation: null
      n_times: 40
      sfreq: 200
    rough:
      _target_: esi_jax.simulate.Simulator
      amplitude:
      - 4
      - 10
      space:
        count:
        - 0
        - 5
        taper:
        - 0
        - 2.5
        depth_mm: null
        _target_: esi_jax.simulate.Patches
        area:
        - 0
        - 20
        areas: null
      noise:
        _target_: esi_jax.simulate.Noise
        background:
        - 0
        - 0.9
        exponent:
        - 0
        - 3
        covariance: null
        snr_db:
        - -5
        - 30
      background: null
      lead_field_error:
        _target_: esi_jax.simulate.LeadFieldError
        gain:
        - 0
        - 0.1
        geometry:
        - 0
        - 0.6
      waveform:
        _target_: esi_jax.simulate.DampedSines
        frequency:
        - 2
        - 25
        centre:
        - 0.04
        - 0.15
        width:
        - 0.02
        - 0.08
        correlation:
        - -0.9
        - 0.9
      n_times: 40
      sfreq: 200
  _target_: esi_jax.simulate.Mixture
  weights:
    exact: 1
    rough: 1
loss:
  _target_: esi_jax.training.losses.PosteriorLoss
  source_weight: 1
  centre_weight: 0.1
optimizer:
  _target_: esi_jax.training.optimizers.Optimizer
  algorithm: adam
  learning_rate: 0.004
  warm_up: 0.05
  cool_down: 0.5
  clip_norm: 1.0
model:
  _target_: esi_jax.models.LeadNet
  patches: 5
  rounds: 3
  hidden: 32
