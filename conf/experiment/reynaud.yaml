title: Two simulators, in and out of domain
source: Reynaud et al., Tables 3 and 4
samples: 2000
paper_samples_seen: 4000000  # at most, since they stop early
metrics: [le, peak_auc, nmse, psnr, time_error]
solvers: [mne, sloreta]
networks:
  cnn1d on sereega: ${budget.recipes.cnn1d} simulator=sereega
  lstm on sereega: ${budget.recipes.lstm} simulator=sereega
  deepsif on sereega: ${budget.recipes.deepsif} simulator=sereega
  cnn1d on neural_mass: ${budget.recipes.cnn1d} simulator=neural_mass
  lstm on neural_mass: ${budget.recipes.lstm} simulator=neural_mass
  deepsif on neural_mass: ${budget.recipes.deepsif} simulator=neural_mass
tests:
  sereega: simulator=sereega
  neural_mass: simulator=neural_mass
