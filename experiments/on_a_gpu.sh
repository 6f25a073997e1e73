#!/usr/bin/env bash
# All that is still to be measured on a GPU, into one folder: the device against the CPU, stacked
# jobs, the six networks against PyTorch, and the main paper's whole recipe. It needs the extras
# cuda13 (or cuda) and benchmark, with a PyTorch that is built for CUDA.
#
#   experiments/on_a_gpu.sh [FOLDER]
set -euo pipefail
out=${1:-runs/gpu}
python -c 'import sys, torch; sys.exit(not torch.cuda.is_available() and "PyTorch finds no GPU.")'
export JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false # contenders share the card
mkdir -p "$out"
esi-jax benchmark | tee "$out/benchmark.md"
SPEED_TABLE=$out/speed.csv STACKED_STEPS=1500 python "$(dirname "$0")/speed.py" stacked \
  cednet_paper deep_meg topo_cnn cnn1d lstm deepsif
esi-jax train model=cednet_paper wandb.mode=disabled "out=$out/cednet_paper"
