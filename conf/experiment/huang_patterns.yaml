defaults:
  - parts/two_patches@_here_
  - _self_

title: Two patches of different areas
source: DST-CedNet, Fig. 8
tests:
  −5 dB: simulator=erp vary=extent levels=[[4,4],[4,10],[10,4],[10,10]]
