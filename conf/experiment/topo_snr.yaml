defaults:
  - parts/topo@_here_
  - _self_

title: Peak error against SNR
source: Topography CNN, Fig. 2
tests:
  one cluster: simulator=snapshot vary=snr levels=[-10,-5,0,5,10,15,20]
