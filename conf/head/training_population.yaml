# `model=leadnet_v2` trains on these heads, which no test uses.
defaults:
  - template_population
  - _self_

n_sources: 500
true_heads: 12
true_seed: 100
brain_noise: 0.5
