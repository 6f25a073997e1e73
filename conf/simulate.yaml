defaults:
  - _self_
  - shared/hydra
  - shared/own_head
  - shared/imports
  - head: template_eeg
  - simulator: erp
  - override hydra/job_logging: none

out: null
samples: 100
seed: 0  # the samples are those that `evaluate` scores with this seed

hydra:
  help:
    header: |
      usage: esi-jax simulate [samples=500] [simulator=NAME] [head=NAME] [out=DIR]

      Write a test set that NumPy and MATLAB open. Score estimates of its sources with
      esi-jax evaluate test_set=DIR 'methods=[estimates.mat,sloreta]'
