defaults:
  - parts/huang@_here_
  - _self_

title: One patch against its area
source: DST-CedNet, Fig. 6
tests:
  −5 dB: simulator=erp vary=extent levels=[3,6,10,15]
