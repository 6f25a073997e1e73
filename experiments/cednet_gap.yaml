# esi-jax experiment experiments/cednet_gap.yaml budget.samples=1000
title: Which part of DST-CedNet's recipe holds it back
networks:  # our recipe, and then with one part of the paper's in its place
  ours: model=cednet ${budget.huang} train.steps=6000
  layers: model=cednet_paper model.output_scale=1 ${budget.huang} train.steps=6000
  loss: >-
    model=cednet model.output_scale=0.03 loss=cednet_paper optimizer=muon ${budget.tbf}
    train.steps=6000 train.validate_every=500 train.test_samples=16
  # Its rates add up to those of the paper's 211,000 steps.
  optimizer: >-
    model=cednet loss=relative optimizer=huang optimizer.learning_rate=3.5e-3 ${budget.tbf}
    train.steps=6000 train.validate_every=500 train.test_samples=16
tests:
  5 cm²: simulator=erp simulator.noise.snr_db=-5
samples: 1000
metrics: [rmse, auc]
