title: Finding sources on unseen heads
source: esi-jax
samples: 50
metrics: [emd, f1, precision, recall, match_error]
solvers: [oracle, leadnet, patch_posterior, mne, wmne, dspm, sloreta, eloreta, loreta, lcmv,
  dipole_scan, dipole_pair, rap_music, mxne, focuss, sbl, champagne, sttonnica, chance]
against: sloreta
networks:  # each is trained for each cap; only=solvers leaves them out
  cednet: ${budget.networks.cednet} ${budget.other_heads} simulator=compact
  dae: ${budget.networks.dae} ${budget.other_heads} simulator=compact
  esbn: ${budget.networks.esbn} ${budget.other_heads} simulator=compact
  sifnet: ${budget.networks.sifnet} ${budget.other_heads} simulator=compact
  deep_meg: ${budget.networks.deep_meg} ${budget.other_heads} simulator=compact
  topo_cnn: ${budget.networks.topo_cnn} ${budget.other_heads} simulator=compact
  cnn1d: ${budget.networks.cnn1d} ${budget.other_heads} simulator=compact
  lstm: ${budget.networks.lstm} ${budget.other_heads} simulator=compact
  deepsif: ${budget.networks.deepsif} ${budget.other_heads} simulator=compact
  patchnet: ${budget.networks.patchnet} ${budget.other_heads} simulator=compact
tests:  # no recipe trains on the heads of true_seed=1000, or on this mesh
  32 electrodes: >-
    simulator=compact orientation=free head=template_population head.n_sources=512 head.mesh_seed=7
    head.brain_noise=0 head.true_heads=8 head.true_seed=1000 head.montage=biosemi32
  128 electrodes: >-
    simulator=compact orientation=free head=template_population head.n_sources=512 head.mesh_seed=7
    head.brain_noise=0 head.true_heads=8 head.true_seed=1000 head.montage=biosemi128
  MEG: >-
    simulator=compact orientation=free head=template_population head.n_sources=512 head.mesh_seed=7
    head.brain_noise=0 head.true_heads=8 head.true_seed=1000 head.montage=null
    head.system=neuromag head.meg=mag
tasks:
  one source: simulator.space.count=1
  2–4 sources: simulator.space.count=[2,4]
  5–10 sources: simulator.space.count=[5,10]
  mirrored pair: simulator.space.count=1 simulator.additions.mirrored.probability=1
  extended patches: simulator.space.count=[1,2] simulator.space.area=[10,25]
  noise alone: simulator.space.count=[0,1] simulator.space.count_weights=[1,0]
tune:  # with each one's threshold for peaks
  mne: {snr: [null, 0.3, 1, 3, 10]}
  wmne: ${.mne}
  dspm: ${.mne}
  sloreta: ${.mne}
  eloreta: ${.mne}
  loreta: ${.mne}
  lcmv: {reg: [null, 0.05, 1]}
  dipole_scan: {}
  dipole_pair: {}
  rap_music: {n_dipoles: [null, 1, 2, 4]}
  mxne: {alpha: [15, 40, 70]}
  focuss: {noise_scale: [1, 2, 4]}
  sbl: ${.focuss}
  champagne: ${.focuss}
  sttonnica: {components: [1, 3]}
