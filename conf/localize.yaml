defaults:
  - shared/hydra
  - shared/recording
  - shared/own_head
  - shared/imports
  - _self_
  - head: template_eeg  # only its sources: the sensors are the recording's
  - override hydra/job_logging: none

method: leadnet  # or a solver, or a run folder
options: {}  # the method's own, for example +options.snr=5
orientation: null
head_error: auto  # or names, digitised, mri; none for simulations on this very head
out: null

hydra:
  help:
    header: |
      usage: esi-jax localize recording=FILE [method=NAME|DIR] ['window=[t0,t1]'] [out=DIR]

      Estimate a recording's sources; write the estimate, peaks.json and report.html.
