# What DST-CedNet's comparisons share (§III-A).
samples: 100
paper_samples_seen: 6750000
metrics: [auc, rmse, sd, dle, otsu_dle]
solvers: [wmne, loreta, sloreta, sbl, focuss, champagne, sttonnica]
networks:
  cednet: ${budget.recipes.cednet}
  dae: ${budget.recipes.dae}
  esbn: ${budget.recipes.esbn}
  sifnet: ${budget.recipes.sifnet}
