# esi-jax experiment experiments/reynaud_search.yaml
title: The localisation error, with the peak sought everywhere or near the truth
source: Reynaud et al., Table 4
networks:
  cnn1d on neural_mass: ${budget.recipes.cnn1d} simulator=neural_mass
solvers: [sloreta]
tests:
  sereega: simulator=sereega simulator.space.count=2
samples: 300
metrics: [le, near_truth.le_within_two_hops]
