defaults:
  - parts/ablation@_here_
  - _self_

title: The size of the training set
source: DST-CedNet and DST-DAE, Table II
paper_samples_seen: null  # 250 times the size
networks:
  1500 samples: ${budget.recipes.cednet} train.dataset_size=1500 ${budget.epochs}
  4500 samples: ${budget.recipes.cednet} train.dataset_size=4500 ${budget.epochs}
  9000 samples: ${budget.recipes.cednet} train.dataset_size=9000 ${budget.epochs}
  18000 samples: ${budget.recipes.cednet} train.dataset_size=18000 ${budget.epochs}
  27000 samples: ${budget.recipes.cednet} train.dataset_size=27000 ${budget.epochs}
  36000 samples: ${budget.recipes.cednet} train.dataset_size=36000 ${budget.epochs}
published:
  1500 samples: {r2: {tbf: 0.253}}
  4500 samples: {r2: {tbf: 0.448}}
  9000 samples: {r2: {tbf: 0.686}}
  18000 samples: {r2: {tbf: 0.856}}
  27000 samples: {r2: {tbf: 0.913}}
  36000 samples: {r2: {tbf: 0.922}}
