defaults:
  - parts/ablation@_here_
  - _self_

title: The encoder's feature maps
source: DST-CedNet, Table V
networks:
  rising: ${budget.recipes.ablation} model.encoder_maps=[8,16,32]
  constant: ${budget.recipes.ablation} model.encoder_maps=[32,32,32]
  falling: ${budget.recipes.ablation} model.encoder_maps=[32,16,8]
published:
  rising: {r2: {tbf: 0.718}}
  constant: {r2: {tbf: 0.683}}
  falling: {r2: {tbf: 0.689}}
