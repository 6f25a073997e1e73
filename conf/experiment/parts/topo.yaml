samples: 5000
paper_samples_seen: 50000000
metrics: [peak_error, rmse]
solvers: [sloreta, dipole_scan]
networks:
  topo_cnn: ${budget.recipes.topo_cnn}
