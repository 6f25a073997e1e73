title: Training SNR against test SNR
source: DST-CedNet, Table III
samples: 100
seeds: 3
metrics: [r2, auc, rmse, sd, dle]
solvers: [sloreta]
networks:
  trained at −5 dB: ${budget.recipes.cednet} simulator.noise.snr_db=-5 ${budget.variant}
  trained at 10 dB: ${budget.recipes.cednet} simulator.noise.snr_db=10 ${budget.variant}
tests:
  5 cm²: simulator=erp vary=snr levels=[-5,0,5,10]
published:
  trained at −5 dB:
    r2: {5 cm²: [0.7145, 0.6651, 0.6268, 0.5839]}
    rmse: {5 cm²: [0.3893, 0.4314, 0.5486, 0.5793]}
  trained at 10 dB:
    r2: {5 cm²: [0.3420, 0.5378, 0.6928, 0.7234]}
    rmse: {5 cm²: [0.8209, 0.5199, 0.3590, 0.3274]}
