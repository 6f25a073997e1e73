# The papers' own settings, for an accelerator. A recipe is a line of arguments to `esi-jax train`,
# and `epochs=N` sets train.steps to N passes over train.dataset_size.
name: paper
samples: null  # most test samples a level; null is each study's own number
brief: false
two_patches: simulator.space.count=2
epochs: epochs=250
variant: ""  # added when a study trains several variants of a network
common: head=template_eeg simulator=tbf simulator.space.count=[1,2] simulator.noise.snr_db=[-5,10]
either_sign: >-  # single instants of either polarity, as a real response has
  simulator=erp simulator.n_times=1 simulator.waveform.centre=0 simulator.space.taper=2
visual: simulator=sereega simulator.space.order=[1,5] head.n_sources=1176  # Reynaud et al., §2.2.2
maps:
  rising: "[8,16,32]"
  constant: "[32,32,32]"
  falling: "[32,16,8]"
other_heads: head=template_population simulator=realistic
networks:  # of the leaderboards, without their data
  cednet: model=cednet_paper
  dae: model=dae
  esbn: model=esbn
  sifnet: model=sifnet
  deep_meg: model=deep_meg
  topo_cnn: model=topo_cnn
  cnn1d: model=cnn1d
  lstm: model=lstm
  deepsif: model=deepsif
  patchnet: model=patchnet
recipes:
  cednet: model=cednet_paper
  dae: model=dae
  esbn: model=esbn
  sifnet: model=sifnet
  patchnet: model=patchnet
  ablation: >-
    model=cednet_paper model.temporal_kernel=3 model.spatial_encoder_kernel=8
    train.dataset_size=13500 epochs=250
  deep_meg: model=deep_meg
  topo_cnn: model=topo_cnn head.montage=easycap-M1 head.n_sources=10092
  cnn1d: model=cnn1d head.montage=colin27_1020 head.n_sources=994
  lstm: model=lstm head.montage=colin27_1020 head.n_sources=994
  deepsif: model=deepsif head.montage=colin27_1020 head.n_sources=994
  subject: model=cednet_paper simulator.n_times=48 simulator.space.count=3
  subject_topo_cnn: model=topo_cnn ${..either_sign} simulator.space.area=[0,20]
  subject_deep_meg: model=deep_meg head=template_meg
  subject_deepsif: model=deepsif head.n_sources=994
  subject_cnn1d_sereega: model=cnn1d ${..visual}
  subject_lstm_sereega: model=lstm ${..visual}
  subject_deepsif_sereega: model=deepsif ${..visual}
  common_cednet: ${..networks.cednet} ${..common}
  common_dae: ${..networks.dae} ${..common}
  common_esbn: ${..networks.esbn} ${..common}
  common_sifnet: ${..networks.sifnet} ${..common}
  common_deep_meg: ${..networks.deep_meg} ${..common}
  common_topo_cnn: ${..networks.topo_cnn} ${..common}
  common_cnn1d: ${..networks.cnn1d} ${..common}
  common_lstm: ${..networks.lstm} ${..common}
  common_deepsif: ${..networks.deepsif} ${..common}
