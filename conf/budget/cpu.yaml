# Minutes a network on two cores: narrower networks, under the loss and the schedule that suit
# short runs. One set of networks, trained on one or two patches at −5 to 10 dB, serves Huang's
# comparisons and the leaderboard. See paper.yaml for what a recipe is.
name: cpu
samples: 300
brief: false
two_patches: ""
epochs: epochs=2
variant: simulator.space.count=1 train.steps=1500
short: >-
  loss=relative optimizer=quick train.dataset_size=null train.patience=null
  train.validate_every=500 train.checkpoint_every=500 train.test_samples=100
common: >-
  ${.short} head=template_eeg simulator=tbf simulator.space.count=[1,2]
  simulator.noise.snr_db=[-5,10] train.batch_size=16 train.steps=8000
reynaud: >-
  ${.short} loss=cosine head.montage=colin27_1020 head.n_sources=994 train.instants=16
  optimizer.clip_norm=1 train.batch_size=16
recipes:
  cednet: model=cednet ${..common} train.steps=24000
  dae: model=cednet model.paired=false ${..common}
  esbn: >-
    model=esbn model.hidden=[256,256,128] ${..common} optimizer.learning_rate=3e-3
    train.instants=null
  sifnet: model=sifnet model.block_maps=[128,128] ${..common} loss=active_regions
  ablation: >-
    model=cednet_paper ${..short} model.temporal_kernel=3 model.spatial_encoder_kernel=8
    model.encoder_maps=[4,8,16] model.spatial_maps=[32,16,8,4] model.decoder_maps=[4,2,2]
    train.batch_size=16 train.steps=3000
  deep_meg: >-
    model=deep_meg model.temporal_maps=[4,4] model.hidden=[500,500] ${..short}
    optimizer.learning_rate=2e-3 train.batch_size=32 train.instants=16 train.steps=4000
  topo_cnn: >-
    model=topo_cnn model.image_size=17 model.hidden=[512,512] model.dropout=0.05 ${..short}
    head.montage=easycap-M1 optimizer.learning_rate=3e-3 train.batch_size=128 train.steps=3000
  cnn1d: model=cnn1d model.filters=512 ${..reynaud} train.steps=2000
  lstm: model=lstm ${..reynaud} train.steps=2000
  deepsif: model=deepsif model.layers=1 ${..reynaud} optimizer.learning_rate=2e-3 train.steps=1000
  subject: model=cednet
  common_cednet: ${.cednet}
  common_dae: ${.dae}
  common_esbn: ${.esbn}
  common_sifnet: ${.sifnet}
  common_deep_meg: >-
    model=deep_meg model.temporal_maps=[4,4] model.hidden=[256,256] ${..common}
    optimizer.learning_rate=3e-3 train.instants=null
  common_topo_cnn: >-
    model=topo_cnn model.image_size=11 model.hidden=[256,256] model.dropout=0.05 ${..common}
    optimizer.learning_rate=3e-3 train.instants=null
  common_cnn1d: model=cnn1d model.filters=256 ${..common}
  common_lstm: model=lstm ${..common} optimizer.clip_norm=1
  common_deepsif: >-
    model=deepsif model.layers=1 model.hidden=128 ${..common} optimizer.clip_norm=1 train.steps=2000
