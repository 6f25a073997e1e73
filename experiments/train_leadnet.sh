#!/usr/bin/env bash
# Train weights for the default method. The first stage has clear sources alone.
# The shipped ones came by a longer way, on which the network and its simulator grew, and are not
# reproduced bit for bit. They are the mean of the weights before and after the last stage.
# To share a batch between CPU cores, set JAX_NUM_CPU_DEVICES to their number and NPROC to twice
# that; with a thread for each device alone, XLA's devices can wait for each other for ever.
set -euo pipefail
out=${1:-runs/leadnet}
mirrored=simulator.additions.mirrored
esi-jax train model=leadnet_v2 model.components=40 train.steps=5500 train.batch_size=16 \
  optimizer.learning_rate=5e-3 \
  simulator.faintest_db=-8 'simulator.noise.snr_db=[-8,28]' simulator.baseline.known=0 \
  $mirrored.probability=0.3 "$mirrored.relative_db=[-5,2]" "$mirrored.symmetry=[0.4,1]" "out=$out/first"
esi-jax train model=leadnet_v2 "init_from=$out/first" seed=2 train.steps=11600 train.batch_size=16 \
  optimizer.learning_rate=3e-3 "out=$out/second"
esi-jax train model=leadnet_v2 "init_from=$out/second" seed=7 train.steps=9100 \
  optimizer.learning_rate=3e-3 "out=$out/third"
esi-jax train model=leadnet_v2 "init_from=$out/third" seed=9 "out=$out/last"
