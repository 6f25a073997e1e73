title: Our own recipe on DST-CedNet's tests
source: DST-CedNet, Table III and Fig. 8
samples: 300
metrics: [rmse, auc, sd, dle]
solvers: [leadnet_v1, patch_posterior, sloreta]
networks:
  patchnet: ${budget.recipes.patchnet}
tests:
  −5 dB: simulator=erp vary=extent levels=[5,[4,4],[4,10],[10,10]]
