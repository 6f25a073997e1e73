# @package _global_
# LeadNet over free dipoles. `esi-jax train model=leadnet_dipoles` made the shipped weights.
defaults:
  - /head/template_population@extra_heads.clinical.head
  - /head/template_population@extra_heads.dense_instant.head
  - /head/template_meg@extra_heads.meg.head
  - /head/template_population@extra_heads.white.head
  - /head/template_population@extra_heads.brief.head
  - /head/template_volume@extra_heads.volume.head
  - _self_
  - override /head: template_population
  - override /simulator: anything
  - override /loss: place
  - override /optimizer: quick_clipped

model:
  _target_: esi_jax.models.leadnet.DipoleLeadNet
  reads_courses: true

extra_heads:
  clinical:
    n_times: 40
    head:
      montage: [Fp1, Fp2, F7, F3, Fz, F4, F8, T7, C3, Cz, C4, T8, P7, P3, Pz, P4, P8, O1, O2]
      true_heads: 12
      true_seed: 101
      brain_noise: 0.6
  dense_instant:
    n_times: 1
    head: {montage: GSN-HydroCel-256, true_heads: 12, true_seed: 102, brain_noise: 0}
  meg:
    n_times: 40
    head: {true_heads: 12, true_seed: 100, brain_noise: 0.5}
  white:
    n_times: 40
    head: {true_heads: 12, true_seed: 100, brain_noise: 0.2}
  brief:
    n_times: 8
    head: {montage: GSN-HydroCel-128, true_heads: 12, true_seed: 101, brain_noise: 0.7}
  volume:
    n_times: 40
    head:
      spacing_mm: 12
      skull_conductivity: 0.012
      true_heads: 12
      true_seed: 100
      brain_noise: 0.4

train:
  steps: 3500
  batch_size: 16
  noise_level_error: 0.25
  validate_every: 3500
  test_samples: 50
