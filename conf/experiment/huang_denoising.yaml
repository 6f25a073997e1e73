title: How well the estimate restores the noiseless sensors
source: DST-CedNet and DST-DAE, Table I, which is the same in both
samples: 100
paper_samples_seen: 6750000
metrics: [sensor_rmse]
solvers: [wmne, champagne]
networks:
  cednet: ${budget.recipes.cednet}
  dae: ${budget.recipes.dae}
tests:
  5 cm²: simulator=erp vary=snr levels=[-5,0,5,10]
published:
  cednet:
    sensor_rmse: {5 cm²: [0.781, 0.519, 0.269, 0.132]}
