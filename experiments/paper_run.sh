#!/usr/bin/env bash
# Train model=cednet_paper in runs/paper, at the lowest priority, with the code of one fixed commit.
# The run takes longer than a machine may last, so `keep` copies what a resume needs into
# experiments/paper_run/, to be committed. A machine without the run starts from that copy.
#
#   experiments/paper_run.sh [keep]
set -euo pipefail
cd "$(dirname "$0")/.."
commit=fde4cc3 work=$PWD/runs/paper copy=$PWD/experiments/paper_run

if [ "${1:-}" = keep ]; then
  step=$(ls "$work/run/checkpoints" | grep -x '[0-9]*' | sort -n | tail -n 1)
  # The run goes on writing, and tar refuses a file that changes while it is read.
  still=$(mktemp -d)
  mkdir -p "$copy" "$still/checkpoints"
  cp -r "$work/run/checkpoints/$step" "$still/checkpoints"
  cp "$work"/run/{run.json,config.yaml,behaviour.json,head.npz,history.jsonl} "$still"
  tar -C "$still" -cJf "$work/copy.tar.xz" .
  mv "$work/copy.tar.xz" "$copy/cednet_paper.tar.xz"
  rm -r "$still"
  echo "Kept step $step."
  exit
fi

if [ ! -d "$work/frozen" ]; then
  mkdir -p "$work/source"
  git archive "$commit" | tar -C "$work/source" -x
  python -m pip install --quiet --no-deps --target "$work/frozen" "$work/source"
  rm -r "$work/source"
fi
if [ ! -d "$work/run" ] && [ -f "$copy/cednet_paper.tar.xz" ]; then
  mkdir "$work/run"
  tar -C "$work/run" -xf "$copy/cednet_paper.tar.xz"
fi
cd "$work"
# A step streams 200 MB of activations, which huge pages and wide vectors speed up.
export GLIBC_TUNABLES=glibc.malloc.hugetlb=1 XLA_FLAGS=--xla_cpu_prefer_vector_width=512
PYTHONPATH=frozen exec nice -n 19 python -m esi_jax train model=cednet_paper wandb.mode=disabled out=run
