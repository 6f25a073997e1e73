# A model's file picks the simulator, loss and optimiser that suit it, and may change `train`.
defaults:
  - _self_
  - shared/hydra
  - shared/recording
  - shared/own_head
  - head: template_eeg
  - simulator: tbf
  - loss: relative
  - optimizer: quick
  - model: cednet
  - override hydra/job_logging: none

out: null
seed: 0
init_from: null  # a run whose weights to start from, or leadnet for the shipped ones
extra_heads: {}  # more heads to take turns with, for a network that serves any head

train:
  steps: 2000
  batch_size: 32
  dataset_size: null  # repeat this many samples; null never repeats one
  instants: null  # learn from this many consecutive samples of each simulation; null is all
  channel_dropout: 0.0  # each batch loses a random share of its channels, up to this
  noise_level_error: 0.0  # the stated noise level is off by a factor of about 1 + this
  validate_every: 200
  validation_samples: 128
  patience: null  # stop after this many validations without a new best
  checkpoint_every: 200
  test_samples: 200
  precision: float32  # or bfloat16, for the network's products in training
  steps_per_dispatch: null  # null is 1 on a CPU, 10 on a GPU or TPU

hosts:  # to train one model on several; see docs/clusters.md
  join: false  # true is enough under Slurm, Open MPI or on a TPU pod; elsewhere set the rest
  coordinator: null  # the first host's ADDRESS:PORT
  count: null
  index: null

wandb:
  mode: auto  # online if you are logged in, else offline; or online, offline, disabled
  project: esi-jax
  entity: null
  group: null

hydra:
  help:
    header: |
      usage: esi-jax train [-m] [model=NAME] [recording=FILE] [out=DIR] [key=value ...]

      Train a network on simulations, score it beside sLORETA and write report.html.
      The same command on the same folder resumes. -m sweeps over comma-separated values.
