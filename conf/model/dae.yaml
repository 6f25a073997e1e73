# @package _global_
# DST-DAE as published: CedNet without its stride-1 layers. For an accelerator.
defaults:
  - cednet_paper
  - _self_
  - override /loss: dae_paper

model:
  paired: false
