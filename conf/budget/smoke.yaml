# Two steps of tiny networks, to check that a study runs. Its scores mean nothing.
name: smoke
samples: 4
brief: true  # only a study's first test, at its first level
two_patches: ""
epochs: ""
variant: ""
few: >-
  train.steps=2 train.batch_size=4 train.validation_samples=4 train.test_samples=4
  wandb.mode=disabled
common: ${.few} head=template_eeg head.n_sources=100 simulator=tbf
either_sign: >-  # single instants of either polarity, as a real response has
  simulator=erp simulator.n_times=1 simulator.waveform.centre=0 simulator.space.taper=2
maps:
  rising: "[8,16,32]"
  constant: "[32,32,32]"
  falling: "[32,16,8]"
other_heads: ${.few} head=template_population head.n_sources=100 head.true_heads=2 simulator=realistic
networks:
  dae: >-
    model=dae model.temporal_stride=8 model.temporal_decoder_stride=8 model.temporal_kernel=8
    model.latent_maps=4 model.spatial_maps=[2] model.spatial_stride=10 model.decoder_maps=[1]
    model.output_scale=1 model.in_order=false loss=huang_dae train.dataset_size=1500
  cednet: ${.dae} model.paired=true
  esbn: model=esbn model.hidden=[8]
  sifnet: model=sifnet model.block_maps=[4]
  deep_meg: model=deep_meg model.temporal_maps=[2] model.hidden=[8]
  topo_cnn: model=topo_cnn model.image_size=9 model.hidden=[8]
  cnn1d: model=cnn1d model.filters=8
  lstm: model=lstm model.units=4 model.layers=1
  deepsif: model=deepsif model.hidden=8 model.layers=1
  patchnet: model=patchnet model.sizes=2 model.rounds=1
recipes:
  cednet: ${.common_cednet}
  dae: ${.common_dae}
  esbn: ${.common_esbn}
  sifnet: ${.common_sifnet}
  patchnet: ${..networks.patchnet} ${..common}
  ablation: ${.dae}
  deep_meg: >-
    model=deep_meg model.temporal_maps=[2] model.hidden=[8] ${..few} head.spacing_mm=25
    head.true_spacing_mm=15
  topo_cnn: ${.common_topo_cnn} simulator=snapshot
  cnn1d: ${.common_cnn1d}
  lstm: ${.common_lstm}
  deepsif: ${.common_deepsif}
  subject: ${.cnn1d}
  subject_topo_cnn: ${.topo_cnn} ${..either_sign}
  subject_deep_meg: ${.common_deep_meg}
  subject_deepsif: ${.deepsif}
  subject_cnn1d_sereega: ${.cnn1d}
  subject_lstm_sereega: ${.lstm}
  subject_deepsif_sereega: ${.deepsif}
  common_cednet: ${..networks.cednet} ${..common}
  common_dae: ${..networks.dae} ${..common}
  common_esbn: ${..networks.esbn} ${..common}
  common_sifnet: ${..networks.sifnet} ${..common}
  common_deep_meg: ${..networks.deep_meg} ${..common}
  common_topo_cnn: ${..networks.topo_cnn} ${..common}
  common_cnn1d: ${..networks.cnn1d} ${..common}
  common_lstm: ${..networks.lstm} ${..common}
  common_deepsif: ${..networks.deepsif} ${..common}
