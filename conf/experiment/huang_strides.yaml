defaults:
  - parts/ablation@_here_
  - _self_

title: Strides
source: DST-CedNet, Table V
networks:
  base: ${budget.recipes.ablation}
  temporal encoder 4: ${budget.recipes.ablation} model.temporal_stride=4
  temporal encoder 8: ${budget.recipes.ablation} model.temporal_stride=8
  temporal decoder 4: ${budget.recipes.ablation} model.temporal_decoder_stride=4
  temporal decoder 8: ${budget.recipes.ablation} model.temporal_decoder_stride=8
  spatial decoder 4: ${budget.recipes.ablation} model.spatial_stride=4
  spatial decoder 8: ${budget.recipes.ablation} model.spatial_stride=8
published:
  base: {r2: {tbf: 0.72}}
  temporal encoder 4: {r2: {tbf: 0.706}}
  temporal encoder 8: {r2: {tbf: 0.585}}
  temporal decoder 4: {r2: {tbf: 0.716}}
  temporal decoder 8: {r2: {tbf: 0.467}}
  spatial decoder 4: {r2: {tbf: 0.714}}
  spatial decoder 8: {r2: {tbf: 0.712}}
