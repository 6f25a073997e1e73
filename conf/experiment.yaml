defaults:
  - _self_
  - shared/own_head
  - shared/imports
  - budget: cpu
  - experiment: leaderboard

out: null  # null is outputs/experiments/BUDGET/NAME
runs: null  # trained networks, which studies share; null is outputs/experiments/runs, or OUT/runs
methods: []  # your own runs, or more solvers, to score beside the study's
networks: []  # more models to train, on the data and for the steps of the study's first
only: null  # a list of the study's methods, to leave out the others; solvers stands for all but its networks
seed: 0  # of the test samples, and of the first training
seeds: null  # trainings of each network: a count, or a list of seeds; null is the study's own
train_with: []  # more arguments for every training run, such as ['train.precision=bfloat16']
data: null  # the folder of real recordings; for robustness, also a table of your own
dry_run: false  # list the jobs, which are done, and what the others will take
download: false  # let MNE fetch the recordings that are not in it
