title: Every network and solver on realistic data from unseen heads
source: esi-jax
samples: 1000
metrics: [le, peak_auc, rmse, dle, sd]
solvers: [leadnet, patch_posterior, mne, wmne, dspm, sloreta, eloreta, loreta, lcmv, dipole_scan,
  focuss, sbl, champagne, sttonnica]
against: sloreta
networks:
  cednet: ${budget.networks.cednet} ${budget.other_heads}
  dae: ${budget.networks.dae} ${budget.other_heads}
  esbn: ${budget.networks.esbn} ${budget.other_heads}
  sifnet: ${budget.networks.sifnet} ${budget.other_heads}
  deep_meg: ${budget.networks.deep_meg} ${budget.other_heads}
  topo_cnn: ${budget.networks.topo_cnn} ${budget.other_heads}
  cnn1d: ${budget.networks.cnn1d} ${budget.other_heads}
  lstm: ${budget.networks.lstm} ${budget.other_heads}
  deepsif: ${budget.networks.deepsif} ${budget.other_heads}
  patchnet: ${budget.networks.patchnet} ${budget.other_heads}
tests:  # no recipe trains on the heads of true_seed=1000
  realistic, other heads: simulator=realistic head.true_heads=8 head.true_seed=1000
