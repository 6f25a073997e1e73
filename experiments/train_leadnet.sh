#!/usr/bin/env bash
# Train weights for the default method. The first stage has clear sources alone.
# The shipped ones had 8,000 more steps between the stages, and all but their last 2,600 had simpler noise.
# To share a batch between CPU cores, set JAX_NUM_CPU_DEVICES to their number and NPROC to twice
# that; with a thread for each device alone, XLA's devices can wait for each other for ever.
set -euo pipefail
out=${1:-runs/leadnet}
mirrored=simulator.additions.mirrored
esi-jax train model=leadnet_v2 model.components=40 train.steps=5500 optimizer.learning_rate=5e-3 \
  simulator.faintest_db=-8 'simulator.noise.snr_db=[-8,28]' simulator.baseline.known=0 \
  $mirrored.probability=0.3 "$mirrored.relative_db=[-5,2]" "$mirrored.symmetry=[0.4,1]" "out=$out/first"
esi-jax train model=leadnet_v2 "init_from=$out/first" seed=2 "out=$out/second"
