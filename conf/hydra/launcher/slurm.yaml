# esi-jax train -m hydra/launcher=slurm hydra.launcher.partition=NAME ...: a Slurm job for each run.
defaults:
  - submitit_slurm

name: esi-jax
timeout_min: 240
gpus_per_node: 1
cpus_per_task: 4
mem_gb: 16
signal_delay_s: 120  # the warning before the time limit, to save in
max_num_timeout: 20  # submitit requeues a job that ran out of time only if this is above 0
