# esi-jax train -m hydra/sweeper=search 'optimizer.learning_rate=tag(log,interval(1e-4,1e-2))'
# Optuna's TPE lowers what `train` returns: the rmse on validation samples.
defaults:
  - optuna
  - override sampler: seeded_tpe

direction: minimize
study_name: esi-jax
n_trials: 20
n_jobs: 1  # trials launched together
max_failure_rate: 1.0  # a failed trial does not end the search
