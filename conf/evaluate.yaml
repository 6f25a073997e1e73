defaults:
  - _self_
  - shared/hydra
  - shared/own_head
  - head: template_eeg  # unless a trained run brings its own
  - simulator: erp
  - override hydra/job_logging: none

methods: [leadnet, sloreta, champagne]  # also run folders
options: {}  # for example +options.champagne.iterations=200, or +options.runs.dropout_draws=20
vary: null  # snr, extent, depth, count or correlation
levels: []
samples: 100  # for each level
metrics: null  # null is all of them
whiten: true  # tell methods that serve any head the noise's covariance, not only its level
seed: 0
out: null

hydra:
  help:
    header: |
      usage: esi-jax evaluate 'methods=[sloreta,DIR]' [vary=snr 'levels=[-5,5]'] [out=DIR]

      Score solvers and trained runs on the same simulations; write tables, tests and report.html.
