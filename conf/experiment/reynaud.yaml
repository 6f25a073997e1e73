title: Two simulators, in and out of domain
source: Reynaud et al., Tables 3 and 4
samples: 2000
paper_samples_seen: 4000000  # at most, since they stop early
metrics: [le, peak_auc, nmse, psnr, time_error]
solvers: [mne, sloreta]
# Two regions in both simulators (§2.2.1). The preset's one to three are the paper's for real data.
networks:
  cnn1d on sereega: ${budget.recipes.cnn1d} simulator=sereega simulator.space.count=2
  lstm on sereega: ${budget.recipes.lstm} simulator=sereega simulator.space.count=2
  deepsif on sereega: ${budget.recipes.deepsif} simulator=sereega simulator.space.count=2
  cnn1d on neural_mass: ${budget.recipes.cnn1d} simulator=neural_mass
  lstm on neural_mass: ${budget.recipes.lstm} simulator=neural_mass
  deepsif on neural_mass: ${budget.recipes.deepsif} simulator=neural_mass
tests:
  sereega: simulator=sereega simulator.space.count=2
  neural_mass: simulator=neural_mass
