# Variants of one network, scored on new samples of what they were trained on (DST-CedNet, §IV-B).
# The paper averages five seeds.
seeds: 3
samples: 1000
paper_samples_seen: 3375000
metrics: [r2, rmse]
solvers: [sloreta]
tests:
  tbf: simulator=tbf
