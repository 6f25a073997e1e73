# Minutes a network on two cores: narrower networks and smaller heads, under the loss and the
# optimiser that suit short runs. All were chosen on validation samples of seed 100. See paper.yaml
# for what a recipe is.
name: cpu
samples: 300
brief: false
two_patches: ${.common}
epochs: ${.small} epochs=4  # equal epochs, as in the paper, so a larger set gets more steps
variant: ${.small} train.steps=600
small: head.n_sources=128 train.test_samples=16 train.validate_every=600
maps:  # a quarter of the paper's
  rising: "[2,4,8]"
  constant: "[8,8,8]"
  falling: "[8,4,2]"
short: >-
  loss=relative optimizer=muon train.dataset_size=null train.patience=null train.batch_size=32
  train.validate_every=500 train.checkpoint_every=500 train.test_samples=100
  train.validation_samples=128
# Six basis functions span the test waveforms, as the paper's four span its own.
tbf: head=template_eeg simulator=tbf simulator.waveform.n_functions=6
huang: ${.short} ${.tbf}
mixed: simulator.space.count=[1,2] simulator.noise.snr_db=[-5,10]
common: ${.mixed} train.steps=1500
other_heads: head=template_population simulator=realistic
per_instant: ${.briefly} loss.sensor_weight=0 optimizer.learning_rate=1e-2 train.instants=8
briefly: ${.short} train.steps=1500
networks:  # of the leaderboards, without their data
  cednet: model=cednet ${..briefly}
  dae: ${.cednet} model.paired=false
  esbn: model=esbn model.hidden=[256,256,128] ${..per_instant}
  sifnet: model=sifnet model.block_maps=[128,128] ${..briefly} loss=active_regions
  deep_meg: model=deep_meg model.temporal_maps=[4,4] model.hidden=[256,256] ${..per_instant}
  topo_cnn: >-
    model=topo_cnn model.image_size=11 model.filters=4 model.hidden=[256,256] model.dropout=0
    ${..per_instant}
  cnn1d: model=cnn1d model.filters=256 ${..per_instant}
  lstm: model=lstm ${..per_instant} optimizer.clip_norm=1
  deepsif: >-  # Muon is too costly on its LSTM of 1,024 units
    model=deepsif model.layers=1 model.hidden=128 ${..per_instant} optimizer=quick_clipped
    optimizer.learning_rate=4e-3 train.instants=4
  patchnet: model=patchnet train.steps=400 train.test_samples=16
reynaud: >-
  ${.short} loss=cosine head.montage=colin27_1020 head.n_sources=256 train.instants=16
  optimizer.learning_rate=5e-3 optimizer.clip_norm=1 train.steps=2000
visual: simulator=sereega simulator.space.order=[1,3] train.steps=1000  # on a quarter of the sources
either_sign: >-  # single instants of either polarity, as a real response has
  simulator=erp simulator.n_times=1 simulator.waveform.centre=0 simulator.space.taper=2
realistic: >-  # on a recording's head, whose whitener has taken out most of the brain's noise
  simulator=realistic simulator.noise.background=[0,0.5] simulator.space.area=[1,10]
  simulator.lead_field_error.geometry=[0,0.5] head.true_heads=16 head.skull_conductivity=0.012
real: >-  # for a paper's own simulator on a recording: brain noise, and inexact fields
  simulator.noise.background=[0,0.8] simulator.lead_field_error.gain=[0,0.1]
  simulator.lead_field_error.geometry=[0,0.6]
for_recordings:
  cednet: model=cednet ${..short} head.n_sources=512 train.steps=800
  topo_cnn: >-
    model=topo_cnn model.image_size=13 model.filters=4 model.hidden=[256,128] model.dropout=0
    ${..short} loss.sensor_weight=0 optimizer.learning_rate=1e-2 train.batch_size=256
    train.steps=600
  deep_meg: >-
    model=deep_meg model.temporal_maps=[2,2] model.hidden=[256,256] ${..short} head=template_meg
    head.n_sources=256 optimizer.learning_rate=5e-3 train.instants=4 train.steps=1000
  deepsif: >-
    model=deepsif model.layers=1 model.hidden=128 ${..short} loss=cosine head.n_sources=256
    train.instants=16 optimizer.learning_rate=5e-3 train.steps=600
recipes:
  cednet: model=cednet ${..huang} train.steps=12000
  dae: ${.cednet} model.paired=false
  patchnet: model=patchnet
  esbn: >-
    model=esbn model.hidden=[256,256,128] ${..huang} loss.sensor_weight=0
    optimizer.learning_rate=1e-2 train.instants=8 train.steps=3000
  sifnet: model=sifnet model.block_maps=[128,128] ${..huang} loss=active_regions train.steps=3000
  ablation: >-
    model=cednet_paper ${..short} head.n_sources=128 loss.sensor_weight=0 model.output_scale=1
    model.temporal_kernel=3 model.spatial_encoder_kernel=8 model.encoder_maps=${..maps.rising}
    model.latent_maps=16 model.spatial_maps=[32,16,16,8,4] model.decoder_maps=[2,2,1]
    train.batch_size=16 train.steps=1200 train.validate_every=1200 train.test_samples=16
  deep_meg: >-
    model=deep_meg model.temporal_maps=[4,4] model.hidden=[256,256,256] ${..short} loss=mse
    optimizer.learning_rate=5e-3 train.batch_size=64 train.instants=4 train.steps=6000
  topo_cnn: >-
    model=topo_cnn model.image_size=13 model.filters=4 model.hidden=[256,256] model.dropout=0
    ${..short} head.montage=easycap-M1 simulator.noise.snr_db=[-5,15] loss.sensor_weight=0
    optimizer.learning_rate=1e-2 train.batch_size=256 train.steps=2500
  cnn1d: model=cnn1d model.filters=256 ${..reynaud}
  lstm: model=lstm ${..reynaud}
  deepsif: model=deepsif model.layers=1 model.hidden=128 ${..reynaud}
  subject: ${..for_recordings.cednet} ${..realistic} loss.sensor_weight=10
  subject_topo_cnn: >-
    ${..for_recordings.topo_cnn} ${..realistic} simulator.n_times=1 simulator.waveform.centre=0
  subject_deep_meg: ${..for_recordings.deep_meg} ${..realistic} loss.sensor_weight=10
  subject_deepsif: ${.subject_deepsif_paper}  # which does better on the seizures
  subject_deepsif_realistic: ${..for_recordings.deepsif} ${..realistic}
  subject_cnn1d_sereega: ${.cnn1d} ${..visual}
  subject_lstm_sereega: ${.lstm} ${..visual}
  subject_deepsif_sereega: ${.deepsif} ${..visual}
  cap: >-  # for everyone who wore one cap, which head.montage names
    ${..for_recordings.cednet} head=template_population head.n_sources=256 simulator=realistic
    loss.sensor_weight=10 train.steps=1500
  # The same networks on their papers' simulators.
  subject_paper: ${..for_recordings.cednet} ${..real} simulator.space.count=[1,2]
  subject_topo_cnn_paper: >-
    ${..for_recordings.topo_cnn} ${..real} ${..either_sign} simulator.space.area=0
  subject_deep_meg_paper: ${..for_recordings.deep_meg} loss.sensor_weight=0
  subject_deepsif_paper: ${..for_recordings.deepsif} ${..real} simulator.space.order=1
  cap_paper: ${..for_recordings.cednet} head.n_sources=256 train.steps=1500
  common_cednet: ${..networks.cednet} ${..tbf} ${..mixed}
  common_dae: ${..networks.dae} ${..tbf} ${..mixed}
  common_esbn: ${..networks.esbn} ${..tbf} ${..mixed}
  common_sifnet: ${..networks.sifnet} ${..tbf} ${..mixed}
  common_deep_meg: ${..networks.deep_meg} ${..tbf} ${..mixed}
  common_topo_cnn: ${..networks.topo_cnn} ${..tbf} ${..mixed}
  common_cnn1d: ${..networks.cnn1d} ${..tbf} ${..mixed}
  common_lstm: ${..networks.lstm} ${..tbf} ${..mixed}
  common_deepsif: ${..networks.deepsif} ${..tbf} ${..mixed}
