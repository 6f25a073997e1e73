# esi-jax train -m hydra/launcher=stacked ...: jobs that differ only in their seed, learning rate or
# loss weights train in one program. Hydra's basic launcher only lists them.
defaults:
  - basic
