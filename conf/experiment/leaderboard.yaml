title: Every network and solver on the same samples
source: esi-jax
samples: 1000
metrics: [rmse, auc, dle, otsu_dle, sd]
solvers: [oracle, leadnet, patch_posterior, mne, wmne, dspm, sloreta, eloreta, loreta, lcmv, dipole_scan,
  focuss, sbl, champagne, sttonnica, chance]
networks:
  cednet: ${budget.recipes.common_cednet}
  dae: ${budget.recipes.common_dae}
  esbn: ${budget.recipes.common_esbn}
  sifnet: ${budget.recipes.common_sifnet}
  deep_meg: ${budget.recipes.common_deep_meg}
  topo_cnn: ${budget.recipes.common_topo_cnn}
  cnn1d: ${budget.recipes.common_cnn1d}
  lstm: ${budget.recipes.common_lstm}
  deepsif: ${budget.recipes.common_deepsif}
tests:
  one patch, −5 dB: simulator=erp
  two patches, 5 dB: >-
    simulator=erp simulator.space.count=2 simulator.space.area=7 simulator.noise.snr_db=5
