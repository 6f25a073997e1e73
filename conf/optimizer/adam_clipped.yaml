# Reynaud et al.'s, for recurrent networks.
defaults:
  - adam
  - _self_

clip_norm: 1.0
