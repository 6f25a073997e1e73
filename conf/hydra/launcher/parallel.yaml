# esi-jax train -m hydra/launcher=parallel ...: several runs at once on this machine.
defaults:
  - joblib

n_jobs: 2
backend: loky  # starts fresh processes; a fork of one that runs JAX can hang
batch_size: 1
