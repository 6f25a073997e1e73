defaults:
  - parts/ablation@_here_
  - _self_

title: The encoder's feature maps
source: DST-CedNet, Table V
networks:
  rising: ${budget.recipes.ablation} model.encoder_maps=${budget.maps.rising}
  constant: ${budget.recipes.ablation} model.encoder_maps=${budget.maps.constant}
  falling: ${budget.recipes.ablation} model.encoder_maps=${budget.maps.falling}
published:
  rising: {r2: {tbf: 0.718}}
  constant: {r2: {tbf: 0.683}}
  falling: {r2: {tbf: 0.689}}
