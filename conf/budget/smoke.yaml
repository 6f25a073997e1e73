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
recipes:
  dae: >-
    model=dae model.temporal_stride=8 model.temporal_decoder_stride=8 model.temporal_kernel=8
    model.latent_maps=4 model.spatial_maps=[2] model.spatial_stride=10 model.decoder_maps=[1]
    model.output_scale=1 model.in_order=false loss=huang_dae train.dataset_size=1500 ${..common}
  cednet: ${.dae} model.paired=true
  esbn: model=esbn model.hidden=[8] ${..common}
  sifnet: model=sifnet model.block_maps=[4] ${..common}
  ablation: ${.dae}
  deep_meg: >-
    model=deep_meg model.temporal_maps=[2] model.hidden=[8] ${..few} head.spacing_mm=25
    head.true_spacing_mm=15
  topo_cnn: model=topo_cnn model.image_size=9 model.hidden=[8] ${..common} simulator=snapshot
  cnn1d: model=cnn1d model.filters=8 ${..common}
  lstm: model=lstm model.units=4 model.layers=1 ${..common}
  deepsif: model=deepsif model.hidden=8 model.layers=1 ${..common}
  subject: ${.cnn1d}
  subject_topo_cnn: ${.topo_cnn} ${..either_sign}
  subject_deep_meg: ${.common_deep_meg}
  subject_deepsif: ${.deepsif}
  common_cednet: ${.cednet}
  common_dae: ${.dae}
  common_esbn: ${.esbn}
  common_sifnet: ${.sifnet}
  common_deep_meg: model=deep_meg model.temporal_maps=[2] model.hidden=[8] ${..common}
  common_topo_cnn: ${.topo_cnn} simulator=tbf
  common_cnn1d: ${.cnn1d}
  common_lstm: ${.lstm}
  common_deepsif: ${.deepsif}
