defaults:
  - parts/huang@_here_
  - _self_

title: One patch against SNR
source: DST-CedNet, Fig. 4 and Table III
tests:
  5 cm²: simulator=erp vary=snr levels=[-5,0,5,10]
published:  # by method, metric and test; a list follows the test's levels
  cednet:
    auc: {5 cm²: [0.9819, 0.9716, 0.9677, 0.9559]}
    rmse: {5 cm²: [0.3893, 0.4314, 0.5486, 0.5793]}
    sd: {5 cm²: [0.0826, 0.0913, 0.1964, 0.5005]}
    dle: {5 cm²: [0.1463, 0.2283, 0.3883, 0.4875]}
