# A model's file picks the simulator, loss and optimiser that suit it, and may change `train`.
defaults:
  - _self_
  - shared/hydra
  - shared/recording
  - shared/own_head
  - shared/imports
  - head: template_eeg
  - simulator: tbf
  - loss: relative
  - optimizer: quick
  - model: cednet
  - override hydra/job_logging: none

out: null
seed: 0
# Shipped weights also go by name: leadnet, or cednet_paper_v1 with model=cednet_paper.
init_from: null  # a run whose weights to start from
init_layers: null  # take only these of its layers, such as [encoder]
continue_from: null  # a finished run to take on to train.steps, with its optimiser's state
callbacks: []  # functions of your own, as module.function, that get the run at each validation
test_simulator: null  # the name of another simulator for the closing scores
fit_simulator: true  # with recording=, give the simulator that recording's SNR and temporal basis
extra_heads: {}  # more heads to take turns with, for a network that serves any head

train:  # `esi_jax.train` and docs/training.md describe each key
  _defaults_: esi_jax.training.settings.Settings

hosts:  # to train one model on several; see docs/studies.md
  _defaults_: esi_jax.training.devices.join_hosts

wandb:
  _defaults_: esi_jax.training.tracking.WandB
  name: null

hydra:
  help:
    header: |
      usage: esi-jax train [-m] [model=NAME] [recording=FILE] [out=DIR] [key=value ...]

      Train a network on simulations, score it beside sLORETA and write report.html.
      The same command on the same folder resumes. -m sweeps over comma-separated values.
