title: Any network against what real recordings hold
source: esi-jax
samples: 200
metrics: [le, peak_auc, rmse]
solvers: [oracle, leadnet, sloreta, eloreta, chance]
networks: {}  # give your own with 'methods=[runs/mine]'
# No recipe trains on the heads of true_seed=1000.
tests:
  exact head: simulator=erp simulator.noise.snr_db=5 head.true_heads=0
  other heads: simulator=erp simulator.noise.snr_db=5 head.true_heads=8 head.true_seed=1000
  realistic, other heads: simulator=realistic head.true_heads=8 head.true_seed=1000
  skull: >-
    simulator=erp simulator.noise.snr_db=5 head.true_heads=8 head.true_seed=1000
    vary=skull levels=[0.003,0.012,0.048]
  sensors shifted: >-
    simulator=erp simulator.noise.snr_db=5 head.true_heads=8 head.true_seed=1000
    vary=electrode_shift levels=[5,10,20]
  channels dropped: >-
    simulator=erp simulator.noise.snr_db=5 head.true_heads=8 head.true_seed=1000
    vary=dropped_channels levels=[0.1,0.3,0.6]
real:  # docs/results.md says where each is from
  stimulation: stimulation/truth.tsv
  words:
    - {file: words/*-ave.fif, condition: word, window: [0.15, 0.21], y_max: -35, z_max: 25}
    - {file: words/*-ave.fif, condition: nonword, window: [0.15, 0.21], y_max: -35, z_max: 25}
  median nerve:
    - {file: sep/EEG_avg.mat, window: [0.021, 0.029], mni: [-40, -25, 52]}
