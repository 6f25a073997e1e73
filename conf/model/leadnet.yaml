# @package _global_
# `esi-jax train model=leadnet` made the shipped weights; docs/results.md has the cost and scores.
# Kept out of training: simulator=neural_mass, and the benchmark's montage, mesh and skull.
defaults:
  - /head/template_eeg@extra_heads.clinical.head
  - /head/template_meg@extra_heads.meg.head
  - /head/template_eeg@extra_heads.dense.head
  - /head/template_eeg@extra_heads.wrong_skull.head
  - /head/template_volume@extra_heads.volume.head
  - _self_
  - override /simulator: varied
  - override /loss: posterior
  - override /optimizer: quick_clipped

model:
  _target_: esi_jax.models.LeadNet

extra_heads:
  clinical:
    n_times: 100
    head:
      montage: [Fp1, Fp2, F7, F3, Fz, F4, F8, T7, C3, Cz, C4, T8, P7, P3, Pz, P4, P8, O1, O2]
      n_sources: 500
      mesh_seed: 1000
  meg:
    n_times: 20
    head:
      n_sources: 900
      mesh_seed: 2000
  dense:
    n_times: 60
    head:
      montage: biosemi128
      n_sources: 1400
      mesh_seed: 3000
  wrong_skull:
    n_times: 8
    head:
      n_sources: 800
      mesh_seed: 4000
      skull_conductivity: 0.01
      true_skull_conductivity: 0.006
  volume:
    n_times: 30
    head:
      spacing_mm: 14

train:
  steps: 720
  batch_size: 8
  channel_dropout: 0.3
  noise_level_error: 0.25
  validate_every: 120
  validation_samples: 64
  test_samples: 100
