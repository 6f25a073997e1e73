defaults:
  - parts/ablation@_here_
  - _self_

title: Kernel sizes
source: DST-CedNet, Table IV
networks:
  base: ${budget.recipes.ablation}
  temporal 5: ${budget.recipes.ablation} model.temporal_kernel=5
  temporal 7: ${budget.recipes.ablation} model.temporal_kernel=7
  temporal 9: ${budget.recipes.ablation} model.temporal_kernel=9
  spatial decoder 20: ${budget.recipes.ablation} model.spatial_kernel=20
  spatial decoder 6: ${budget.recipes.ablation} model.spatial_kernel=6
  spatial decoder 3: ${budget.recipes.ablation} model.spatial_kernel=3
  spatial encoder 64: ${budget.recipes.ablation} model.spatial_encoder_kernel=64
  spatial encoder 32: ${budget.recipes.ablation} model.spatial_encoder_kernel=32
  spatial encoder 16: ${budget.recipes.ablation} model.spatial_encoder_kernel=16
published:
  base: {r2: {tbf: 0.717}}
  temporal 5: {r2: {tbf: 0.721}}
  temporal 7: {r2: {tbf: 0.701}}
  temporal 9: {r2: {tbf: 0.681}}
  spatial decoder 20: {r2: {tbf: 0.697}}
  spatial decoder 6: {r2: {tbf: 0.689}}
  spatial decoder 3: {r2: {tbf: 0.65}}
  spatial encoder 64: {r2: {tbf: 0.732}}
  spatial encoder 32: {r2: {tbf: 0.729}}
  spatial encoder 16: {r2: {tbf: 0.723}}
