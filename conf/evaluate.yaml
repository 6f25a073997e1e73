defaults:
  - _self_
  - shared/hydra
  - shared/own_head
  - shared/imports
  - head: template_eeg  # unless a trained run brings its own
  - simulator: erp
  - override hydra/job_logging: none

_defaults_: esi_jax.evaluate
options: {}  # for example +options.champagne.iterations=200, or +options.runs.dropout_draws=20

hydra:
  help:
    header: |
      usage: esi-jax evaluate 'methods=[sloreta,DIR]' [vary=snr 'levels=[-5,5]'] [out=DIR]

      Score solvers and trained runs on the same simulations; write tables, tests and report.html.
