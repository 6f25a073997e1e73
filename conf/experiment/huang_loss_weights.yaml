defaults:
  - parts/ablation@_here_
  - _self_

title: The weights of the sensor and the source term
source: DST-DAE, Fig. 12
paper_samples_seen: null
networks:
  both: ${budget.recipes.dae} loss.sensor_weight=10 loss.source_weight=150 ${budget.variant}
  sources only: ${budget.recipes.dae} loss.sensor_weight=0 loss.source_weight=150 ${budget.variant}
  sensors only: ${budget.recipes.dae} loss.sensor_weight=10 loss.source_weight=0 ${budget.variant}
  sensors 50: ${budget.recipes.dae} loss.sensor_weight=50 loss.source_weight=150 ${budget.variant}
  sensors 150: ${budget.recipes.dae} loss.sensor_weight=150 loss.source_weight=150 ${budget.variant}
  sources 10: ${budget.recipes.dae} loss.sensor_weight=10 loss.source_weight=10 ${budget.variant}
  sources 50: ${budget.recipes.dae} loss.sensor_weight=10 loss.source_weight=50 ${budget.variant}
