defaults:
  - shared/hydra
  - shared/recording
  - shared/own_head
  - shared/imports
  - _self_
  - head: template_eeg  # only its sources: the sensors are the recording's
  - override hydra/job_logging: none

method: leadnet  # or cednet_paper_v1, a solver, or a run folder
options: {}  # the method's own, for example +options.snr=5
orientation: null
head_error: auto  # or names, digitised, mri; none for simulations on this very head
atlas: null  # names the peaks; null is Desikan-Killiany
subjects_dir: null  # holds the subject of forward=
conditions: null  # a result for each of a list of conditions or events, or for all
contrast: null  # two conditions or events, whose difference is tested over the recordings
out: null

hydra:
  help:
    header: |
      usage: esi-jax localize recording=FILE [method=NAME|DIR] ['window=[t0,t1]'] [out=DIR]

      Estimate a recording's sources; write the estimate, peaks.json and report.html.
      recording= may be a list, a pattern or a BIDS root, which adds peaks.csv and labels.csv.
      With 'contrast=[a,b]' it tests that group's difference between two conditions.
