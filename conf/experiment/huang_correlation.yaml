defaults:
  - parts/two_patches@_here_
  - _self_

title: Two patches against their correlation
source: DST-CedNet, Fig. 10
tests:
  7 + 7 cm², −5 dB: simulator=erp simulator.space.area=7 vary=correlation levels=[0,0.3,0.6,0.9]
