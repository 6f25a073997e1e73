defaults:
  - parts/topo@_here_
  - _self_

title: Peak error against depth
source: Topography CNN, Fig. 3
tests:
  15 dB: simulator=snapshot simulator.noise.snr_db=15 vary=depth levels=[5,15,25,35]
  5 dB: simulator=snapshot simulator.noise.snr_db=5 vary=depth levels=[5,15,25,35]
