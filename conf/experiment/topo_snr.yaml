defaults:
  - parts/topo@_here_
  - _self_

title: Peak error against SNR
source: Topography CNN, Fig. 2
networks:
  topo_cnn at 15 dB: ${budget.recipes.topo_cnn} simulator.noise.snr_db=15  # as in the paper
tests:
  one cluster: simulator=snapshot vary=snr levels=[-10,-5,0,5,10,15,20]
