# @package _global_
# The default method: the last stage of experiments/train_leadnet.sh.
# Each step also drops a random share of its cap, so a few heads stand for all caps.
defaults:
  - /head/template_population@extra_heads.clinical.head
  - /head/template_meg@extra_heads.meg.head
  - /head/template_population@extra_heads.sparse.head
  - /head/template_population@extra_heads.dense_instant.head
  - /head/template_meg@extra_heads.both.head
  - /head/template_population@extra_heads.coloured.head
  - /head/template_population@extra_heads.instant.head
  - /head/template_volume@extra_heads.volume.head
  - /head/template_eeg@extra_heads.folds.head
  - _self_
  - override /head: training_population
  - override /simulator: as_recorded
  - override /loss: point_process
  - override /optimizer: muon_clipped

model:
  _target_: esi_jax.models.IntensityNet

extra_heads:
  clinical:
    n_times: 128
    head: {montage: biosemi32, n_sources: 400, true_heads: 12, true_seed: 100, brain_noise: 0.85}
  meg:
    n_times: 32
    head: {meg: grad, n_sources: 500, true_heads: 6, true_seed: 100, brain_noise: 0.5}
  sparse:
    n_times: 48
    head: {montage: biosemi32, n_sources: 400, true_heads: 12, true_seed: 101, brain_noise: 0}
  dense_instant:
    n_times: 1
    head: {montage: GSN-HydroCel-128, n_sources: 700, true_heads: 12, true_seed: 100, brain_noise: 0}
  both:
    n_times: 20
    head: {montage: biosemi32, meg: mag, n_sources: 500, true_heads: 6, true_seed: 100, brain_noise: 0.7}
  coloured:
    n_times: 32
    head: {n_sources: 500, true_heads: 12, true_seed: 101, brain_noise: 0.97}
  instant:
    n_times: 1
    head: {montage: biosemi128, n_sources: 500, true_heads: 12, true_seed: 101, brain_noise: 0}
  volume:
    n_times: 32
    head: {spacing_mm: 14, skull_conductivity: 0.012, true_heads: 12, true_seed: 101, brain_noise: 0.6}
  folds:
    n_times: 32
    head: {n_sources: 600, mesh_seed: 1000, true_skull_conductivity: 0.012, brain_noise: 0.6}

train:
  steps: 3800
  batch_size: 32
  channel_dropout: 0.5
  noise_level_error: 0.15
  validate_every: 950
  test_samples: 50
