# Deep-MEG's five cases in equal shares. With head=deep_meg they arise on its fine grid.
defaults:
  - parts/alpha@parts.focal
  - parts/alpha@parts.extended
  - _self_

_target_: esi_jax.simulate.Mixture
weights:
  focal: 3
  extended: 2
parts:
  extended:
    space:
      count: [1, 2]
      area: [14, 44]
